/* The Newton matrix [K + reaction, control; -hessian, K^T + reaction] as a PETSc shell matrix, on (dy, dp) node by node,
 * and multigrid's interpolation of such pairs.
 *
 * Each reads a scalar matrix where PETSc holds it, and applies each entry to both unknowns at once. See compiled.py.
 */
#include <petscmat.h>
#include <petscsf.h>

#define AHEAD 64 /* Nodes whose data are fetched before they are needed. The hardware alone lags in a backward sweep. */

typedef PetscScalar Pair __attribute__((vector_size(2 * sizeof(PetscScalar)), aligned(sizeof(PetscScalar))));

typedef struct {
  const PetscInt *starts, *columns;
  PetscScalar    *values;
} Rows;

/* This rank's rows of a scalar matrix: the columns of its own nodes, and those of the other ranks' ghosts. */
typedef struct {
  Rows       own, border;
  VecScatter scatter;
  Vec        ghosts;
  Pair      *at_ghosts;
} Operator;

/* An interpolation has only its `state`. */
typedef struct Shell {
  PetscInt           nodes;
  PetscBool          symmetric;
  Operator           state, adjoint;
  const PetscScalar *diagonal, *reaction, *control, *hessian;
  const PetscInt    *focus; /* Nodes that get `repeats` more sweeps, before and after each of all nodes. */
  PetscInt           focused, repeats;
  PetscSF            graph; /* On several ranks, it leads to the matrix of the focus, which one of them has. */
  struct Shell      *gathered;
  Pair              *gathered_b, *gathered_x;
} Shell;

static inline Pair Row(const Rows *rows, PetscInt i, const Pair *x)
{
  Pair sum = {0, 0};
  for (PetscInt e = rows->starts[i]; e < rows->starts[i + 1]; e++) sum += rows->values[e] * x[rows->columns[e]];
  return sum;
}

static inline Pair Product(const Operator *op, PetscInt i, const Pair *x, int direction)
{
  __builtin_prefetch(op->own.values + op->own.starts[i] + 4 * AHEAD * direction);
  __builtin_prefetch(op->own.columns + op->own.starts[i] + 4 * AHEAD * direction);
  return op->ghosts ? Row(&op->own, i, x) + Row(&op->border, i, op->at_ghosts) : Row(&op->own, i, x);
}

/* Row i of (K dy, K^T dp). */
static inline Pair Transport(const Shell *n, PetscInt i, const Pair *x, int direction)
{
  Pair product = Product(&n->state, i, x, direction);
  if (!n->symmetric) product[1] = Product(&n->adjoint, i, x, direction)[1];
  __builtin_prefetch(x + i + AHEAD * direction);
  return product;
}

static inline void Relax(const Shell *n, PetscInt i, const Pair *b, Pair *x, int direction)
{
  const Pair        rest  = b[i] + n->diagonal[i] * x[i] - Transport(n, i, x, direction);
  const PetscScalar pivot = n->diagonal[i] + n->reaction[i];
  const PetscScalar scale = 1 / (pivot * pivot + n->control[i] * n->hessian[i]);
  __builtin_prefetch(b + i + AHEAD * direction);
  x[i] = scale * pivot * rest + scale * (Pair){-n->control[i], n->hessian[i]} * (Pair){rest[1], rest[0]};
}

/* Bring the ghosts up to date with x, or set them to 0 if there is no x. */
static PetscErrorCode Exchange(const Shell *n, Vec x)
{
  for (const Operator *op = &n->state; op <= (n->symmetric ? &n->state : &n->adjoint) && op->ghosts; op++) {
    if (x) PetscCall(VecScatterBegin(op->scatter, x, op->ghosts, INSERT_VALUES, SCATTER_FORWARD));
    PetscCall(x ? VecScatterEnd(op->scatter, x, op->ghosts, INSERT_VALUES, SCATTER_FORWARD) : VecSet(op->ghosts, 0));
  }
  return PETSC_SUCCESS;
}

/* The result is b - A x, or A x if there is no b. */
static PetscErrorCode Residual(Mat A, Vec b_vec, Vec x_vec, Vec result_vec)
{
  Shell      *context;
  const Pair *b = NULL, *x;
  Pair       *result;
  PetscCall(MatShellGetContext(A, &context));
  const Shell n = *context;
  PetscCall(Exchange(&n, x_vec));
  if (b_vec) PetscCall(VecGetArrayRead(b_vec, (const PetscScalar **)&b));
  PetscCall(VecGetArrayRead(x_vec, (const PetscScalar **)&x));
  PetscCall(VecGetArrayWrite(result_vec, (PetscScalar **)&result));
  for (PetscInt i = 0; i < n.nodes; i++) {
    const Pair coupled = (Pair){n.control[i], -n.hessian[i]} * (Pair){x[i][1], x[i][0]};
    const Pair image   = Transport(&n, i, x, 1) + n.reaction[i] * x[i] + coupled;
    result[i]          = b ? b[i] - image : image;
  }
  PetscCall(VecRestoreArrayWrite(result_vec, (PetscScalar **)&result));
  PetscCall(VecRestoreArrayRead(x_vec, (const PetscScalar **)&x));
  if (b_vec) PetscCall(VecRestoreArrayRead(b_vec, (const PetscScalar **)&b));
  return PetscLogFlops(4.0 * n.state.own.starts[n.nodes] + 8.0 * n.nodes);
}

static PetscErrorCode Multiply(Mat A, Vec x, Vec result)
{
  return Residual(A, NULL, x, result);
}

static void SweepFocus(const Shell *n, const Pair *b, Pair *x)
{
  for (PetscInt repeat = 0; repeat < n->repeats; repeat++) {
    for (PetscInt k = 0; k < n->focused; k++) Relax(n, n->focus[k], b, x, 0);
    for (PetscInt k = n->focused - 1; k >= 0; k--) Relax(n, n->focus[k], b, x, 0);
  }
}

static PetscErrorCode Focus(const Shell *n, Vec b_vec, Vec x_vec)
{
  const MPI_Datatype pair = MPI_C_DOUBLE_COMPLEX;
  const Pair        *b;
  Pair              *x;
  PetscCall(VecGetArrayRead(b_vec, (const PetscScalar **)&b));
  PetscCall(VecGetArray(x_vec, (PetscScalar **)&x));
  if (n->graph) {
    PetscCall(PetscSFBcastBegin(n->graph, pair, b, n->gathered_b, MPI_REPLACE));
    PetscCall(PetscSFBcastEnd(n->graph, pair, b, n->gathered_b, MPI_REPLACE));
    PetscCall(PetscSFBcastBegin(n->graph, pair, x, n->gathered_x, MPI_REPLACE));
    PetscCall(PetscSFBcastEnd(n->graph, pair, x, n->gathered_x, MPI_REPLACE));
    if (n->gathered) SweepFocus(n->gathered, n->gathered_b, n->gathered_x);
    PetscCall(PetscSFReduceBegin(n->graph, pair, n->gathered_x, x, MPI_REPLACE));
    PetscCall(PetscSFReduceEnd(n->graph, pair, n->gathered_x, x, MPI_REPLACE));
  } else SweepFocus(n, b, x);
  PetscCall(VecRestoreArray(x_vec, (PetscScalar **)&x));
  return VecRestoreArrayRead(b_vec, (const PetscScalar **)&b);
}

/* Symmetric Gauss-Seidel sweeps over each rank's own nodes, as PETSc's are by default. */
static PetscErrorCode Sweep(Mat A, Vec b_vec, PetscReal omega, MatSORType kind, PetscReal shift, PetscInt sweeps, PetscInt local_sweeps, Vec x_vec)
{
  Shell      *context;
  const Pair *b;
  Pair       *x;
  PetscCheck(omega == 1 && shift == 0 && local_sweeps == 1, PETSC_COMM_SELF, PETSC_ERR_SUP, "Only plain sweeps");
  PetscCall(MatShellGetContext(A, &context));
  const Shell n = *context;
  PetscCall(VecGetArrayRead(b_vec, (const PetscScalar **)&b));
  for (PetscInt sweep = 0; sweep < sweeps; sweep++) {
    const int from_zero = !sweep && (kind & SOR_ZERO_INITIAL_GUESS);
    if (from_zero) PetscCall(VecSet(x_vec, 0));
    PetscCall(Focus(context, b_vec, x_vec));
    PetscCall(Exchange(&n, from_zero && !n.graph ? NULL : x_vec));
    PetscCall(VecGetArray(x_vec, (PetscScalar **)&x));
    for (PetscInt i = 0; i < n.nodes; i++) Relax(&n, i, b, x, 1);
    for (PetscInt i = n.nodes - 1; i >= 0; i--) Relax(&n, i, b, x, -1);
    PetscCall(VecRestoreArray(x_vec, (PetscScalar **)&x));
    PetscCall(Focus(context, b_vec, x_vec));
  }
  PetscCall(VecRestoreArrayRead(b_vec, (const PetscScalar **)&b));
  return PetscLogFlops(sweeps * (8.0 * n.state.own.starts[n.nodes] + 32.0 * n.nodes));
}

/* The result is added + P x, or P x if nothing is added. */
static PetscErrorCode InterpolateAdd(Mat P, Vec x_vec, Vec added, Vec result_vec)
{
  Shell      *context;
  const Pair *x;
  Pair       *result;
  PetscCall(MatShellGetContext(P, &context));
  const Shell n = *context;
  PetscCall(Exchange(&n, x_vec));
  PetscCall(added ? VecCopy(added, result_vec) : VecSet(result_vec, 0));
  PetscCall(VecGetArrayRead(x_vec, (const PetscScalar **)&x));
  PetscCall(VecGetArray(result_vec, (PetscScalar **)&result));
  for (PetscInt i = 0; i < n.nodes; i++) result[i] += Product(&n.state, i, x, 1);
  PetscCall(VecRestoreArray(result_vec, (PetscScalar **)&result));
  PetscCall(VecRestoreArrayRead(x_vec, (const PetscScalar **)&x));
  return PetscLogFlops(4.0 * n.state.own.starts[n.nodes]);
}

static PetscErrorCode Interpolate(Mat P, Vec x, Vec result)
{
  return InterpolateAdd(P, x, NULL, result);
}

static inline void Spread(const Rows *rows, PetscInt i, Pair value, Pair *sums)
{
  for (PetscInt e = rows->starts[i]; e < rows->starts[i + 1]; e++) sums[rows->columns[e]] += rows->values[e] * value;
}

static PetscErrorCode Restrict(Mat P, Vec x_vec, Vec result_vec)
{
  Shell      *n;
  const Pair *x;
  Pair       *result;
  PetscCall(MatShellGetContext(P, &n));
  const Operator op = n->state;
  PetscCall(Exchange(n, NULL));
  PetscCall(VecSet(result_vec, 0));
  PetscCall(VecGetArrayRead(x_vec, (const PetscScalar **)&x));
  PetscCall(VecGetArray(result_vec, (PetscScalar **)&result));
  for (PetscInt i = 0, nodes = n->nodes; i < nodes; i++) {
    Spread(&op.own, i, x[i], result);
    if (op.ghosts) Spread(&op.border, i, x[i], op.at_ghosts);
  }
  PetscCall(VecRestoreArray(result_vec, (PetscScalar **)&result));
  PetscCall(VecRestoreArrayRead(x_vec, (const PetscScalar **)&x));
  if (op.ghosts) PetscCall(VecScatterBegin(op.scatter, op.ghosts, result_vec, ADD_VALUES, SCATTER_REVERSE));
  if (op.ghosts) PetscCall(VecScatterEnd(op.scatter, op.ghosts, result_vec, ADD_VALUES, SCATTER_REVERSE));
  return PetscLogFlops(4.0 * op.own.starts[n->nodes]);
}

static PetscErrorCode Destroy(Mat A)
{
  Shell *n;
  PetscCall(MatShellGetContext(A, &n));
  for (Operator *op = &n->state; op <= &n->adjoint; op++) {
    PetscCall(VecScatterDestroy(&op->scatter));
    PetscCall(VecDestroy(&op->ghosts));
    PetscCall(PetscFree(op->at_ghosts));
  }
  PetscCall(PetscFree2(n->gathered_b, n->gathered_x));
  return PetscFree(n);
}

static PetscErrorCode Read(Mat A, Mat K, Operator *op)
{
  PetscBool       parallel;
  Mat             own = K, border;
  const PetscInt *numbers;
  PetscInt        count;
  IS              wanted;
  Vec             x;
  PetscCall(PetscObjectTypeCompare((PetscObject)K, MATMPIAIJ, &parallel));
  if (parallel) {
    PetscCall(MatMPIAIJGetSeqAIJ(K, &own, &border, &numbers));
    PetscCall(MatSeqAIJGetCSRAndMemType(border, &op->border.starts, &op->border.columns, &op->border.values, NULL));
    PetscCall(MatGetSize(border, NULL, &count));
    PetscCall(PetscMalloc1(count, &op->at_ghosts));
    PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, 1, 2 * count, (PetscScalar *)op->at_ghosts, &op->ghosts));
    PetscCall(ISCreateBlock(PETSC_COMM_SELF, 2, count, numbers, PETSC_USE_POINTER, &wanted));
    PetscCall(MatCreateVecs(A, &x, NULL));
    PetscCall(VecScatterCreate(x, wanted, op->ghosts, NULL, &op->scatter));
    PetscCall(VecDestroy(&x));
    PetscCall(ISDestroy(&wanted));
  }
  return MatSeqAIJGetCSRAndMemType(own, &op->own.starts, &op->own.columns, &op->own.values, NULL);
}

/* A has its sizes already. K and its transpose must outlive its use. */
static PetscErrorCode Create(Mat A, Mat K, Mat transpose)
{
  Shell *n;
  PetscCall(PetscNew(&n));
  PetscCall(MatSetType(A, MATSHELL));
  PetscCall(MatShellSetManageScalingShifts(A));
  PetscCall(MatShellSetContext(A, n));
  PetscCall(MatSetUp(A));
  PetscCall(MatGetLocalSize(K, &n->nodes, NULL));
  n->symmetric = (PetscBool)(K == transpose);
  PetscCall(Read(A, K, &n->state));
  if (!n->symmetric) PetscCall(Read(A, transpose, &n->adjoint));
  return MatShellSetOperation(A, MATOP_DESTROY, (PetscErrorCodeFn *)Destroy);
}

PetscErrorCode create_newton(Mat A, Mat K, Mat transpose)
{
  PetscCall(Create(A, K, transpose));
  PetscCall(MatShellSetOperation(A, MATOP_MULT, (PetscErrorCodeFn *)Multiply));
  PetscCall(MatShellSetOperation(A, MATOP_RESIDUAL, (PetscErrorCodeFn *)Residual));
  return MatShellSetOperation(A, MATOP_SOR, (PetscErrorCodeFn *)Sweep);
}

PetscErrorCode create_interpolation(Mat A, Mat P)
{
  PetscCall(Create(A, P, P));
  PetscCall(MatShellSetOperation(A, MATOP_MULT, (PetscErrorCodeFn *)Interpolate));
  PetscCall(MatShellSetOperation(A, MATOP_MULT_ADD, (PetscErrorCodeFn *)InterpolateAdd));
  return MatShellSetOperation(A, MATOP_MULT_TRANSPOSE, (PetscErrorCodeFn *)Restrict);
}

/* Use these arrays from now on. The first is K's diagonal. */
PetscErrorCode update(Mat A, const PetscScalar *diagonal, const PetscScalar *reaction, const PetscScalar *control, const PetscScalar *hessian)
{
  Shell *n;
  PetscCall(MatShellGetContext(A, &n));
  n->diagonal = diagonal, n->reaction = reaction, n->control = control, n->hessian = hessian;
  return PETSC_SUCCESS;
}

/* Give these nodes so many more sweeps from now on. */
PetscErrorCode focus(Mat A, const PetscInt *nodes, PetscInt count, PetscInt repeats)
{
  Shell *n;
  PetscCall(MatShellGetContext(A, &n));
  n->focus = nodes, n->focused = count, n->repeats = repeats;
  return PETSC_SUCCESS;
}

/* Or have the focus swept by the matrix to which this graph leads. All ranks but one have no such matrix. */
PetscErrorCode hand_focus_to(Mat A, Mat gathered, PetscSF graph)
{
  Shell *n;
  PetscCall(MatShellGetContext(A, &n));
  PetscCall(PetscFree2(n->gathered_b, n->gathered_x));
  n->graph = graph, n->gathered = NULL;
  if (!gathered) return PETSC_SUCCESS;
  PetscCall(MatShellGetContext(gathered, &n->gathered));
  return PetscMalloc2(n->gathered->nodes, &n->gathered_b, n->gathered->nodes, &n->gathered_x);
}

static inline void Append(PetscInt node, Pair *marks, PetscInt *list, PetscInt *count, PetscInt room)
{
  if (!marks[node][0] && *count < room) marks[node][0] = 1, list[(*count)++] = node;
}

/* Append to the counts[0] nodes in `list` ring after ring of their neighbours, on any rank, while there is room. */
PetscErrorCode add_rings(Mat A, PetscInt *list, PetscInt *counts, PetscInt rings, PetscInt room)
{
  Shell *n;
  Vec    marks_vec;
  Pair  *marks;
  PetscCall(MatShellGetContext(A, &n));
  const Rows own = n->state.own, border = n->state.border;
  PetscCall(MatCreateVecs(A, &marks_vec, NULL));
  for (PetscInt ring = 0, first = 0; ring < rings; first = counts[ring++]) {
    PetscInt *count = counts + ring + 1;
    PetscCall(VecGetArray(marks_vec, (PetscScalar **)&marks));
    for (PetscInt k = first; k < counts[ring]; k++) marks[list[k]][0] = 1;
    PetscCall(VecRestoreArray(marks_vec, (PetscScalar **)&marks));
    PetscCall(Exchange(n, marks_vec));

    PetscCall(VecGetArray(marks_vec, (PetscScalar **)&marks));
    *count = counts[ring];
    for (PetscInt k = first; k < counts[ring]; k++) {
      for (PetscInt e = own.starts[list[k]]; e < own.starts[list[k] + 1]; e++) Append(own.columns[e], marks, list, count, room);
    }
    for (PetscInt i = 0; n->state.ghosts && i < n->nodes; i++) {
      for (PetscInt e = border.starts[i]; e < border.starts[i + 1]; e++) {
        if (n->state.at_ghosts[border.columns[e]][0]) Append(i, marks, list, count, room);
      }
    }
    PetscCall(VecRestoreArray(marks_vec, (PetscScalar **)&marks));
  }
  return VecDestroy(&marks_vec);
}
