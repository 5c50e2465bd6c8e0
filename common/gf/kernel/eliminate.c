/* Gauss-Jordan elimination, a band of columns at a time.
 *
 * Pivots are found on a small copy of the band alone. The rest of the matrix is then brought up
 * to date by two matrix products, which is where nearly all the work is. */
#include <stdlib.h>

#include "gf.h"

enum { BAND_COLUMNS = 32, BASIS_BYTES = 2 * 2 * BAND_COLUMNS };

typedef struct {
    const gf_tier *tier;
    const gf_field *field;
    uint8_t *matrix;
    size_t row_count, row_bytes, rank;

    size_t first_column, column_count;
    /* By pivot column: a reduced row of the band, then how it is made from the chosen rows. */
    _Alignas(64) uint8_t basis[BAND_COLUMNS][BASIS_BYTES];
    bool has_pivot[BAND_COLUMNS];
    size_t chosen;

    uint8_t *reduced;      /* BAND_COLUMNS rows */
    uint8_t *coefficients; /* BAND_COLUMNS for each row */
    uint8_t **targets;     /* one for each row */
} elimination;

static uint8_t *band_of(const elimination *work, size_t row)
{
    return work->matrix + row * work->row_bytes + work->first_column * work->field->symbol_bytes;
}

/* From the band on. Rows that are not yet pivots hold only zeros before it. */
static size_t rest_bytes(const elimination *work)
{
    return work->row_bytes - work->first_column * work->field->symbol_bytes;
}

/* Adds a row's band to the basis, unless it depends on those chosen already. */
static bool extend_basis(elimination *work, const uint8_t *band)
{
    const gf_field *field = work->field;
    const size_t width = field->symbol_bytes, length = 2 * BAND_COLUMNS * width;
    _Alignas(64) uint8_t row[BASIS_BYTES] = {0};
    memcpy(row, band, work->column_count * width);
    row[(BAND_COLUMNS + work->chosen) * width] = 1;
    for (size_t column = 0; column < work->column_count; column++) {
        uint16_t c = gf_symbol(band, column, width);
        if (c && work->has_pivot[column])
            work->tier->addmul(field, row, work->basis[column], length, c);
    }
    size_t pivot = 0;
    while (pivot < work->column_count && !gf_symbol(row, pivot, width))
        pivot++;
    if (pivot == work->column_count)
        return false;

    uint8_t *added = memset(work->basis[pivot], 0, BASIS_BYTES);
    work->tier->addmul(field, added, row, length, gf_inverse(field, gf_symbol(row, pivot, width)));
    for (size_t column = 0; column < pivot; column++) {
        uint16_t c = work->has_pivot[column] ? gf_symbol(work->basis[column], pivot, width) : 0;
        if (c)
            work->tier->addmul(field, work->basis[column], added, length, c);
    }
    work->has_pivot[pivot] = true;
    return true;
}

/* Moves rows whose bands span all the others' to just below the earlier pivots. */
static void choose_rows(elimination *work)
{
    memset(work->has_pivot, 0, sizeof work->has_pivot);
    work->chosen = 0;
    for (size_t row = work->rank; row < work->row_count && work->chosen < work->column_count; row++) {
        if (!extend_basis(work, band_of(work, row)))
            continue;
        size_t place = work->rank + work->chosen++;
        if (place != row) {
            memcpy(work->reduced, band_of(work, row), rest_bytes(work));
            memcpy(band_of(work, row), band_of(work, place), rest_bytes(work));
            memcpy(band_of(work, place), work->reduced, rest_bytes(work));
        }
    }
}

/* Zeros at the end of the chosen rows need no work, and [A | I] has many. */
static size_t used_bytes(const elimination *work)
{
    size_t longest = 0;
    for (size_t index = work->chosen; index--;) {
        const uint8_t *row = band_of(work, work->rank + index);
        size_t length = rest_bytes(work);
        while (length > longest && !row[length - 1])
            length--;
        longest = length;
    }
    return longest + longest % work->field->symbol_bytes;
}

static bool reduce_chosen(elimination *work, const size_t *pivots, size_t length)
{
    const size_t width = work->field->symbol_bytes, count = work->chosen;
    gf_source sources[BAND_COLUMNS];
    for (size_t index = 0; index < count; index++) {
        const uint8_t *recipe = work->basis[pivots[index] - work->first_column];
        memcpy(work->coefficients + index * count * width, recipe + BAND_COLUMNS * width,
               count * width);
        work->targets[index] = band_of(work, work->rank + index);
        memcpy(work->reduced + index * length, work->targets[index], length);
        sources[index] = (gf_source){work->reduced + index * length, length};
    }
    gf_product product = {work->targets, count, length, work->coefficients, sources, count, true};
    return work->tier->multiply(work->field, &product);
}

static bool clear_other_rows(elimination *work, const size_t *pivots, size_t length)
{
    const size_t width = work->field->symbol_bytes, count = work->chosen;
    gf_source sources[BAND_COLUMNS];
    for (size_t index = 0; index < count; index++)
        sources[index] = (gf_source){band_of(work, work->rank + index), length};
    static const uint8_t zeros[2 * BAND_COLUMNS];
    size_t targets = 0;
    for (size_t row = 0; row < work->row_count; row++) {
        if (row >= work->rank && row < work->rank + count)
            continue;
        const uint8_t *from = work->matrix + row * work->row_bytes;
        uint8_t *to = work->coefficients + targets * count * width;
        if (count == work->column_count)
            memcpy(to, band_of(work, row), count * width);
        else
            for (size_t index = 0; index < count; index++)
                for (size_t byte = 0; byte < width; byte++)
                    to[index * width + byte] = from[pivots[index] * width + byte];
        if (memcmp(to, zeros, count * width))
            work->targets[targets++] = band_of(work, row);
    }
    gf_product product = {work->targets, targets, length, work->coefficients, sources, count, false};
    return work->tier->multiply(work->field, &product);
}

static bool eliminate_band(elimination *work, size_t *pivots)
{
    choose_rows(work);
    if (!work->chosen)
        return true;
    for (size_t column = 0, index = 0; column < work->column_count; column++)
        if (work->has_pivot[column])
            pivots[index++] = work->first_column + column;
    const size_t length = used_bytes(work);
    if (!reduce_chosen(work, pivots, length) || !clear_other_rows(work, pivots, length))
        return false;
    work->rank += work->chosen;
    return true;
}

ptrdiff_t gf_eliminate(const gf_tier *tier, const gf_field *field, uint8_t *matrix,
                       size_t row_count, size_t row_bytes, size_t pivot_columns, size_t *pivots)
{
    if (!row_count || !pivot_columns)
        return 0;
    elimination work = {
        .tier = tier,
        .field = field,
        .matrix = matrix,
        .row_count = row_count,
        .row_bytes = row_bytes,
        .reduced = malloc(gf_min(BAND_COLUMNS, row_count) * row_bytes),
        .coefficients = calloc(row_count, BAND_COLUMNS * field->symbol_bytes),
        .targets = calloc(row_count, sizeof(uint8_t *)),
    };
    bool has_memory = work.reduced && work.coefficients && work.targets;
    while (has_memory && work.first_column < pivot_columns && work.rank < row_count) {
        work.column_count = gf_min(BAND_COLUMNS, pivot_columns - work.first_column);
        has_memory = eliminate_band(&work, pivots + work.rank);
        work.first_column += work.column_count;
    }
    free(work.reduced);
    free(work.coefficients);
    free(work.targets);
    return has_memory ? (ptrdiff_t)work.rank : -1;
}
