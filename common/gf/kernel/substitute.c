/* Sparse equations, each solved for one unknown in turn: the payload work of a peeling decoder. */
#include "gf.h"

/* x / c = x + (1/c + 1) x, which needs only a multiply-add. */
static void divide(const gf_tier *tier, const gf_field *field, uint8_t *value, size_t length,
                   uint16_t c)
{
    const uint16_t factor = gf_inverse(field, c) ^ 1;
    uint8_t copy[1024];
    for (size_t at = 0; at < length; at += sizeof copy) {
        const size_t part = gf_min(sizeof copy, length - at);
        tier->addmul(field, value + at, memcpy(copy, value + at, part), part, factor);
    }
}

static size_t index_at(const uint8_t *indices, size_t position)
{
    uint32_t index;
    memcpy(&index, indices + position * sizeof index, sizeof index);
    return index;
}

bool gf_substitute(const gf_tier *tier, const gf_field *field, const gf_substitution *work)
{
    const size_t length = work->length;
    for (size_t step = 0; step < work->step_count; step++) {
        const size_t row = index_at(work->steps, 2 * step);
        const size_t target = index_at(work->steps, 2 * step + 1);
        if (row >= work->row_count || target >= work->value_count)
            return false;
        const size_t end = index_at(work->starts, row + 1);
        if (end > work->term_count)
            return false;
        uint8_t *value = work->values + target * length;
        uint16_t own = 1;
        for (size_t term = index_at(work->starts, row); term < end; term++) {
            const size_t column = index_at(work->columns, term);
            const uint16_t c = gf_symbol(work->coefficients, term, field->symbol_bytes);
            if (column >= work->value_count)
                return false;
            if (column == target)
                own = c;
            else
                tier->addmul(field, value, work->values + column * length, length, c);
        }
        if (own != 1)
            divide(tier, field, value, length, own);
    }
    return true;
}
