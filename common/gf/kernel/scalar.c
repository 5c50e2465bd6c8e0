/* The reference tier: plain C, one symbol at a time. */
#include "gf.h"

static void addmul_8(uint8_t *dst, const uint8_t *src, size_t length, uint16_t c)
{
    const uint8_t *low = gf_256.nibble_maps + c * 2 * GF_NIBBLE_MAP_BYTES;
    const uint8_t *high = low + GF_NIBBLE_MAP_BYTES;
    for (size_t at = 0; at < length; at++)
        dst[at] ^= low[src[at] & 15] ^ high[src[at] >> 4];
}

static void addmul_16(uint8_t *dst, const uint8_t *src, size_t length, uint16_t c)
{
    enum { CONSTANT_BYTES = 4 * 2 * GF_NIBBLE_MAP_BYTES };
    const uint8_t *low = gf_65536.nibble_maps + (c & 255) * CONSTANT_BYTES;
    const uint8_t *high = gf_65536.nibble_maps + (256 + (c >> 8)) * CONSTANT_BYTES;
    uint16_t times[4][16];
    for (size_t nibble = 0; nibble < 4; nibble++) {
        for (size_t value = 0; value < 16; value++) {
            size_t first = nibble * 2 * GF_NIBBLE_MAP_BYTES + value;
            size_t second = first + GF_NIBBLE_MAP_BYTES;
            times[nibble][value] =
                (uint16_t)((low[first] ^ high[first]) | (low[second] ^ high[second]) << 8);
        }
    }
    for (size_t at = 0; at < length; at += 2) {
        uint16_t product = times[0][src[at] & 15] ^ times[1][src[at] >> 4] ^
                           times[2][src[at + 1] & 15] ^ times[3][src[at + 1] >> 4];
        dst[at] ^= (uint8_t)product;
        dst[at + 1] ^= (uint8_t)(product >> 8);
    }
}

static void addmul(const gf_field *field, uint8_t *dst, const uint8_t *src, size_t length,
                   uint16_t c)
{
    (field->symbol_bytes == 1 ? addmul_8 : addmul_16)(dst, src, length, c);
}

void gf_multiply_by_rows(const gf_tier *tier, const gf_field *field, const gf_product *product)
{
    for (size_t row = 0; row < product->row_count; row++) {
        if (product->clears_rows_first && product->length)
            memset(product->rows[row], 0, product->length);
        for (size_t column = 0; column < product->source_count; column++) {
            const gf_source *source = &product->sources[column];
            size_t index = row * product->source_count + column;
            uint16_t c = gf_symbol(product->coefficients, index, field->symbol_bytes);
            if (c)
                tier->addmul(field, product->rows[row], source->data, source->length, c);
        }
    }
}

extern const gf_tier gf_scalar;

static bool multiply(const gf_field *field, const gf_product *product)
{
    gf_multiply_by_rows(&gf_scalar, field, product);
    return true;
}

static bool is_supported(void) { return true; }

const gf_tier gf_scalar = {"scalar", is_supported, addmul, multiply};
