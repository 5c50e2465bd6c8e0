/* Linear algebra over GF(2^8) and GF(2^16). Nothing here knows of Python.
 *
 * Symbols are little-endian. Lengths are in bytes, and are whole symbols. Buffers may have any
 * alignment, but one that is written must overlap no other. */
#ifndef GF_H
#define GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* On 32-bit ARM only GCC can enable NEON for one file. */
#if defined(__ARM_NEON) || (defined(__arm__) && defined(__ARM_FP) && !defined(__clang__))
#define GF_HAS_NEON 1
#else
#define GF_HAS_NEON 0
#endif

/* Multiplying by a constant is linear over GF(2), so it is a sum of maps from one part of the
 * input symbol to one byte of the output. A shuffle maps a nibble; GFNI maps a whole byte.
 * Both tables are indexed [byte of the constant][its value][input part][output byte]. */
#define GF_NIBBLE_MAP_BYTES 16
#define GF_AFFINE_MAP_BYTES 8

typedef struct {
    size_t symbol_bytes;
    uint32_t polynomial;
    uint8_t *nibble_maps;
    uint8_t *affine_maps;
} gf_field;

extern const gf_field gf_256, gf_65536;

/* A source shorter than the rows that it is added to counts as padded with zeros. */
typedef struct {
    const uint8_t *data;
    size_t length;
} gf_source;

/* rows[i] += sum over j of coefficients[i * source_count + j] * sources[j] */
typedef struct {
    uint8_t *const *rows;
    size_t row_count;
    size_t length;
    const uint8_t *coefficients;
    const gf_source *sources;
    size_t source_count;
    bool clears_rows_first;
} gf_product;

/* One instruction set's routines. Those that return false have run out of memory. */
typedef struct {
    const char *name;
    bool (*is_supported)(void);
    void (*addmul)(const gf_field *, uint8_t *dst, const uint8_t *src, size_t length, uint16_t c);
    bool (*multiply)(const gf_field *, const gf_product *);
} gf_tier;

/* Those built for this architecture, fastest first, then NULL. */
extern const gf_tier *const gf_tiers[];

/* Fills the fields' tables. To be called once, before anything else. */
void gf_init(void);
uint16_t gf_mul(const gf_field *field, uint16_t a, uint16_t b);
uint16_t gf_inverse(const gf_field *field, uint16_t a);

/* The product as one multiply-add for each non-zero coefficient. */
void gf_multiply_by_rows(const gf_tier *tier, const gf_field *field, const gf_product *product);

/* Brings a matrix to reduced row echelon form in its first `pivot_columns` columns. Writes the
 * column of each pivot row to `pivots`, and returns the rank, or -1 if memory runs out. */
ptrdiff_t gf_eliminate(const gf_tier *tier, const gf_field *field, uint8_t *matrix,
                       size_t row_count, size_t row_bytes, size_t pivot_columns, size_t *pivots);

/* A sparse matrix in compressed rows, and (row, target) steps. Indices are 32 bits wide. Each step
 * adds the row's other terms to values[target], and divides by the row's own coefficient of the
 * target, if it has one. */
typedef struct {
    uint8_t *values;
    size_t value_count, length;
    const uint8_t *starts, *columns, *coefficients;
    size_t row_count, term_count;
    const uint8_t *steps;
    size_t step_count;
} gf_substitution;

/* Returns false, part way through, if an index is out of range. */
bool gf_substitute(const gf_tier *tier, const gf_field *field, const gf_substitution *work);

static inline uint16_t gf_symbol(const uint8_t *symbols, size_t index, size_t symbol_bytes)
{
    const uint8_t *at = symbols + index * symbol_bytes;
    return symbol_bytes == 1 ? at[0] : (uint16_t)(at[0] | at[1] << 8);
}

static inline size_t gf_min(size_t a, size_t b) { return a < b ? a : b; }

#endif
