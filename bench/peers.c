/* Loops in C round the peers' routines and ours, so that no side pays for Python's calls. */
#include <gf_complete.h>

#include "gf.h"

typedef void mad_function(int, int, int, uint8_t *, const uint8_t *, uint8_t *);
typedef void encode_function(int, int, int, uint8_t *, uint8_t **, uint8_t **);

void repeat_our_addmul(const char *name, uint8_t *dst, const uint8_t *src, int length, int c,
                       int times)
{
    const gf_tier *const *tier = gf_tiers;
    while (strcmp((*tier)->name, name))
        tier++;
    while (times--)
        (*tier)->addmul(&gf_256, dst, src, (size_t)length, (uint16_t)c);
}

void repeat_isal_addmul(mad_function *mad, uint8_t *table, uint8_t *dst, const uint8_t *src,
                        int length, int times)
{
    while (times--)
        mad(length, 1, 0, table, src, dst);
}

/* A square product, `strip` bytes of every row at a time. */
void isal_product(encode_function *encode, uint8_t *tables, uint8_t *out, uint8_t *in, int k,
                  int length, int stride, int strip)
{
    uint8_t *outs[k], *ins[k];
    for (int at = 0; at < length; at += strip) {
        for (int row = 0; row < k; row++) {
            outs[row] = out + (size_t)row * (size_t)stride + at;
            ins[row] = in + (size_t)row * (size_t)stride + at;
        }
        encode(strip, k, k, tables, ins, outs);
    }
}

/* Gauss-Jordan on [A | I] with ISA-L's own vector routine, in place of its scalar inversion. Rows
 * are `stride` bytes long, at least 64. `tables` has an entry for every constant. */
int isal_invert(mad_function *mad, uint8_t *tables, int entry_bytes, const uint8_t *inverses,
                uint8_t *matrix, int k, int stride)
{
    uint8_t pivot[stride];
    for (int column = 0; column < k; column++) {
        uint8_t *top = matrix + column * stride, *found = top;
        while (!found[column])
            if ((found += stride) == matrix + k * stride)
                return -1;
        memset(pivot, 0, sizeof pivot);
        mad(stride, 1, 0, tables + inverses[found[column]] * entry_bytes, found, pivot);
        memmove(found, top, sizeof pivot);
        memcpy(top, pivot, sizeof pivot);
        int start = column / 64 * 64, end = stride;
        while (!pivot[end - 1])
            end--;
        end = (end + 63) / 64 * 64;
        for (uint8_t *row = matrix; row < matrix + k * stride; row += stride)
            if (row != top && row[column])
                mad(end - start, 1, 0, tables + row[column] * entry_bytes, pivot + start,
                    row + start);
    }
    return 0;
}

/* gf-complete's fastest GF(2^16): split tables on its own layout of the bytes. */
void gf_complete_product(const uint16_t *a, uint8_t *out, uint8_t *in, int k, int length, int strip)
{
    static gf_t field;
    if (!field.scratch)
        gf_init_hard(&field, 16, GF_MULT_SPLIT_TABLE, GF_REGION_ALTMAP, GF_DIVIDE_DEFAULT, 0x1100B,
                     16, 4, NULL, NULL);
    for (int at = 0; at < length; at += strip)
        for (int row = 0; row < k; row++)
            for (int column = 0; column < k; column++)
                field.multiply_region.w32(&field, in + column * length + at, out + row * length + at,
                                          a[row * k + column], strip, column > 0);
}
