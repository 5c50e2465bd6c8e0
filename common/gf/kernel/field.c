/* The two fields: their arithmetic, and the tables that every tier multiplies with. */
#include "gf.h"

static _Alignas(64) uint8_t nibble_maps_8[256 * 2 * GF_NIBBLE_MAP_BYTES];
static _Alignas(64) uint8_t affine_maps_8[256 * GF_AFFINE_MAP_BYTES];
static _Alignas(64) uint8_t nibble_maps_16[2 * 256 * 4 * 2 * GF_NIBBLE_MAP_BYTES];
static _Alignas(64) uint8_t affine_maps_16[2 * 256 * 2 * 2 * GF_AFFINE_MAP_BYTES];

const gf_field gf_256 = {1, 0x11D, nibble_maps_8, affine_maps_8};
const gf_field gf_65536 = {2, 0x1100B, nibble_maps_16, affine_maps_16};

uint16_t gf_mul(const gf_field *field, uint16_t a, uint16_t b)
{
    const unsigned bits = 8 * (unsigned)field->symbol_bytes;
    uint32_t product = 0, multiple = a;
    for (; b; b >>= 1) {
        product ^= multiple & -(uint32_t)(b & 1);
        multiple <<= 1;
        multiple ^= field->polynomial & -(multiple >> bits);
    }
    return (uint16_t)product;
}

/* Euclid's algorithm. Throughout, a times each factor is its remainder, modulo the polynomial. */
uint16_t gf_inverse(const gf_field *field, uint16_t a)
{
    uint32_t high = field->polynomial, high_factor = 0, low = a, low_factor = 1;
    while (low > 1) {
        const int shift = __builtin_clz(low) - __builtin_clz(high);
        const uint32_t rest = high ^ low << shift, factor = high_factor ^ low_factor << shift;
        const bool swaps = rest < low;
        high = swaps ? low : rest;
        high_factor = swaps ? low_factor : factor;
        low = swaps ? rest : low;
        low_factor = swaps ? factor : low_factor;
    }
    return low ? (uint16_t)low_factor : 0;
}

static uint8_t *write_nibble_maps(const gf_field *field, uint16_t constant, uint8_t *map)
{
    for (size_t nibble = 0; nibble < 2 * field->symbol_bytes; nibble++) {
        for (unsigned value = 0; value < 16; value++) {
            uint16_t product = gf_mul(field, (uint16_t)(value << 4 * nibble), constant);
            for (size_t out = 0; out < field->symbol_bytes; out++)
                map[out * GF_NIBBLE_MAP_BYTES + value] = (uint8_t)(product >> 8 * out);
        }
        map += field->symbol_bytes * GF_NIBBLE_MAP_BYTES;
    }
    return map;
}

/* GF2P8AFFINEQB takes bit i of its result from byte 7 - i of the map. */
static uint8_t *write_affine_maps(const gf_field *field, uint16_t constant, uint8_t *map)
{
    for (size_t in = 0; in < field->symbol_bytes; in++) {
        for (unsigned in_bit = 0; in_bit < 8; in_bit++) {
            uint16_t product = gf_mul(field, (uint16_t)(1u << (8 * in + in_bit)), constant);
            for (size_t bit = 0; bit < 8 * field->symbol_bytes; bit++)
                map[bit / 8 * GF_AFFINE_MAP_BYTES + 7 - bit % 8] |=
                    (uint8_t)((product >> bit & 1) << in_bit);
        }
        map += field->symbol_bytes * GF_AFFINE_MAP_BYTES;
    }
    return map;
}

static void write_tables(const gf_field *field)
{
    uint8_t *nibble = field->nibble_maps, *affine = field->affine_maps;
    for (size_t position = 0; position < field->symbol_bytes; position++) {
        for (unsigned value = 0; value < 256; value++) {
            uint16_t constant = (uint16_t)(value << 8 * position);
            nibble = write_nibble_maps(field, constant, nibble);
            affine = write_affine_maps(field, constant, affine);
        }
    }
}

void gf_init(void)
{
    write_tables(&gf_256);
    write_tables(&gf_65536);
}
