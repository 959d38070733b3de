/* Gauss-Seidel sweeps on the Newton matrix of a shared control field. shared_matrix.py states the matrix.
 *
 * All unknowns of a node are solved for at once. They form an arrow, with q at its tip, so that costs one pass over the
 * load cases.
 */
#include <petscmat.h>

typedef struct {
  PetscInt           nodes, cases;
  const PetscInt    *starts, *columns;
  PetscScalar       *values;
  const PetscScalar *pivot, *hessian, *gain, *mixed, *control, *b;
  const char        *frozen;
  PetscScalar       *x;
} Sweep;

static inline PetscScalar Residual(const Sweep *s, PetscInt row)
{
  PetscScalar rest = s->b[row];
  for (PetscInt e = s->starts[row]; e < s->starts[row + 1]; e++) rest -= s->values[e] * s->x[s->columns[e]];
  return rest;
}

/* Where the control cannot move, q acts on nothing, and the cases need not wait for it. */
static inline void RelaxApart(const Sweep *s, PetscInt i)
{
  const PetscInt tip = 2 * s->cases * s->nodes + i;
  for (PetscInt k = 0, j = i; k < s->cases; k++, j += s->nodes) {
    const PetscScalar inverse = s->frozen[j] ? 0 : 1 / s->pivot[j];
    s->x[2 * j] += inverse * Residual(s, 2 * j);
    s->x[2 * j + 1] += inverse * Residual(s, 2 * j + 1);
  }
  s->x[tip] += Residual(s, tip);
}

/* Each case's step is (y0, p0) + dq (y1, p1). A node with a frozen case keeps its q. */
static inline void RelaxTogether(const Sweep *s, PetscInt i)
{
  const PetscInt tip = 2 * s->cases * s->nodes + i;
  PetscScalar    y0[s->cases], y1[s->cases], p0[s->cases], p1[s->cases];
  PetscScalar    left = Residual(s, tip), rest = left, slope = 1, strongest = 1;
  PetscInt       leader = -1, is_frozen = 0;
  for (PetscInt k = 0, j = i; k < s->cases; k++, j += s->nodes) {
    const PetscScalar inverse = s->frozen[j] ? 0 : 1 / s->pivot[j];
    is_frozen |= s->frozen[j];
    y0[k] = inverse * Residual(s, 2 * j);
    y1[k] = -inverse * s->gain[j] * s->control[i];
    p0[k] = inverse * (Residual(s, 2 * j + 1) + s->hessian[j] * y0[k]);
    p1[k] = inverse * (s->hessian[j] * y1[k] - s->mixed[j] * s->control[i]);
    rest += s->gain[j] * p0[k] + s->mixed[j] * y0[k];
    slope -= s->gain[j] * p1[k] + s->mixed[j] * y1[k];
    if (-s->gain[j] * p1[k] > strongest) strongest = -s->gain[j] * p1[k], leader = k;
  }
  const PetscScalar dq = is_frozen ? 0 : rest / slope;
  s->x[tip] += dq;
  left -= dq;
  for (PetscInt k = 0, j = i; k < s->cases; k++, j += s->nodes) {
    const PetscScalar dy = y0[k] + dq * y1[k], dp = p0[k] + dq * p1[k];
    s->x[2 * j] += dy;
    s->x[2 * j + 1] += dp;
    left += s->gain[j] * dp + s->mixed[j] * dy;
  }
  /* Where a bound holds y, the two parts of dp cancel. The equation of q then gives it without that round-off. */
  if (leader >= 0 && !is_frozen) s->x[2 * (leader * s->nodes + i) + 1] -= left / s->gain[leader * s->nodes + i];
}

static inline void Relax(const Sweep *s, PetscInt i)
{
  if (s->control[i] == 0) RelaxApart(s, i);
  else RelaxTogether(s, i);
}

/* So many symmetric sweeps over this rank's nodes, from the x that is given. */
PetscErrorCode sweep(Mat A, PetscInt nodes, PetscInt cases, PetscInt sweeps, const PetscScalar *pivot, const PetscScalar *hessian, const PetscScalar *gain, const PetscScalar *mixed, const PetscScalar *control, const char *frozen, const PetscScalar *b, PetscScalar *x)
{
  Mat   own;
  Sweep s = {nodes, cases, NULL, NULL, NULL, pivot, hessian, gain, mixed, control, b, frozen, x};
  PetscCall(MatGetDiagonalBlock(A, &own));
  PetscCall(MatSeqAIJGetCSRAndMemType(own, &s.starts, &s.columns, &s.values, NULL));
  for (PetscInt count = 0; count < sweeps; count++) {
    for (PetscInt i = 0; i < nodes; i++) Relax(&s, i);
    for (PetscInt i = nodes - 1; i >= 0; i--) Relax(&s, i);
  }
  return PETSC_SUCCESS;
}
