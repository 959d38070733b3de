/* The edges or the faces of a list of simplices, each found once. See plex.py. */
#include <petscsystypes.h>

#define NONE -1

/* PETSc's orientation of an edge or a triangle whose own corners rise. The index has a bit for each pair of the given
 * corners that falls: 1 for (0, 1), 2 for (0, 2), and 4 for (1, 2). */
static const PetscInt OF_EDGE[2] = {0, -1}, OF_TRIANGLE[8] = {0, -3, NONE, 2, -2, NONE, 1, -1};

static inline void Order(const PetscInt64 *keys, PetscInt *first, PetscInt *second)
{
  const PetscInt a = *first, b = *second;
  if (keys[a] > keys[b]) *first = b, *second = a;
}

/* Returns the orientation that they had. */
static inline PetscInt Sort(const PetscInt64 *keys, PetscInt *v, PetscInt size)
{
  int falling = keys[v[0]] > keys[v[1]];
  if (size == 3) falling += 2 * (keys[v[0]] > keys[v[2]]) + 4 * (keys[v[1]] > keys[v[2]]);
  Order(keys, v, v + 1);
  if (size == 2) return OF_EDGE[falling];
  Order(keys, v + 1, v + 2);
  Order(keys, v, v + 1);
  return OF_TRIANGLE[falling];
}

/* Each of `count` simplices has `width` corners and `parts` parts, of which each takes `size` corners by `pattern`.
 *
 * The parts found so far are in one linked list for each first corner: `latest` has its head, and `earlier` the links.
 */
int find_parts(PetscInt count, PetscInt width, const PetscInt *corners, const PetscInt64 *keys, PetscInt parts, PetscInt size, const PetscInt *pattern, PetscInt *latest, PetscInt *earlier, PetscInt *numbers, PetscInt *orientations, PetscInt *found, PetscInt *total)
{
  PetscInt next = 0;
  for (size_t simplex = 0; simplex < (size_t)count; simplex++) {
    for (PetscInt part = 0; part < parts; part++) {
      PetscInt v[3];
      for (PetscInt k = 0; k < size; k++) v[k] = corners[width * simplex + pattern[size * part + k]];
      *orientations++ = Sort(keys, v, size);

      PetscInt number = latest[v[0]];
      while (number != NONE && (found[(size_t)size * number + 1] != v[1] || found[(size_t)size * number + size - 1] != v[size - 1])) number = earlier[number];
      if (number == NONE) {
        number          = next++;
        earlier[number] = latest[v[0]];
        latest[v[0]]    = number;
        for (PetscInt k = 0; k < size; k++) found[(size_t)size * number + k] = v[k];
      }
      *numbers++ = number;
    }
  }
  *total = next;
  return 0;
}
