/* Checks the tiers against bit-by-bit arithmetic, where Python cannot go: under an emulator and
 * under sanitizers. Prints the name of each tier that passes. Arguments, if any, choose tiers. */
#include <stdio.h>
#include <stdlib.h>

#include "gf.h"

static uint32_t state = 1;

static uint32_t draw(uint32_t bound)
{
    state = state * 1664525 + 1013904223;
    return (state >> 8) % bound;
}

static uint16_t times(uint32_t a, uint32_t b, size_t width)
{
    uint32_t product = 0;
    for (int bit = 0; bit < 16; bit++)
        product ^= b >> bit & 1 ? a << bit : 0;
    for (int bit = 30; bit >= 8 * (int)width; bit--)
        product ^= product >> bit & 1 ? (width == 1 ? 0x11Du : 0x1100Bu) << (bit - 8 * width) : 0;
    return (uint16_t)product;
}

/* Misaligned, and ending where its allocation ends, so that a sanitizer sees any overrun. */
static uint8_t *allocations[1024];
static size_t allocation_count;

static uint8_t *random_bytes(size_t length)
{
    size_t offset = 1 + draw(63);
    uint8_t *bytes = (allocations[allocation_count++] = malloc(offset + length)) + offset;
    for (size_t at = 0; at < length; at++)
        bytes[at] = (uint8_t)draw(256);
    return bytes;
}

static bool free_all(bool verdict)
{
    while (allocation_count)
        free(allocations[--allocation_count]);
    return verdict;
}

static void add_slowly(uint8_t *dst, gf_source src, uint16_t c, size_t width)
{
    for (size_t index = 0; index < src.length / width; index++) {
        uint16_t product = times(gf_symbol(src.data, index, width), c, width);
        for (size_t byte = 0; byte < width; byte++)
            dst[index * width + byte] ^= (uint8_t)(product >> 8 * byte);
    }
}

static bool check_addmul(const gf_tier *tier, const gf_field *field, size_t length)
{
    uint8_t *dst = random_bytes(length), *expected = memcpy(random_bytes(length), dst, length);
    gf_source src = {random_bytes(length), length};
    uint16_t c = (uint16_t)draw(1u << 8 * field->symbol_bytes);
    add_slowly(expected, src, c, field->symbol_bytes);
    tier->addmul(field, dst, src.data, length, c);
    return free_all(!memcmp(dst, expected, length));
}

static bool check_product(const gf_tier *tier, const gf_field *field, size_t height, size_t inner,
                          size_t length)
{
    const size_t width = field->symbol_bytes;
    uint8_t *rows[16], *expected[16], *coefficients = random_bytes(height * inner * width);
    gf_source sources[140];
    for (size_t column = 0; column < inner; column++) {
        size_t bytes = draw(4) ? length : draw((uint32_t)(length / width + 1)) * width;
        sources[column] = (gf_source){random_bytes(bytes), bytes};
    }
    const bool clears = draw(2);
    for (size_t row = 0; row < height; row++) {
        rows[row] = random_bytes(length);
        expected[row] = memcpy(random_bytes(length), rows[row], length);
        if (clears)
            memset(expected[row], 0, length);
        for (size_t column = 0; column < inner; column++)
            add_slowly(expected[row], sources[column],
                       gf_symbol(coefficients, row * inner + column, width), width);
    }
    gf_product product = {rows, height, length, coefficients, sources, inner, clears};
    bool is_right = tier->multiply(field, &product);
    for (size_t row = 0; row < height; row++)
        is_right &= !memcmp(rows[row], expected[row], length);
    return free_all(is_right);
}

/* Eliminating [A | A x] must leave x. */
static bool check_elimination(const gf_tier *tier, const gf_field *field, size_t unknowns)
{
    const size_t width = field->symbol_bytes, height = unknowns + 3, length = 11 * width;
    const size_t row_bytes = unknowns * width + length;
    uint8_t *matrix = random_bytes(height * row_bytes), *x = random_bytes(unknowns * length);
    for (uint8_t *row = matrix; row < matrix + height * row_bytes; row += row_bytes) {
        uint8_t *sum = memset(row + unknowns * width, 0, length);
        for (size_t column = 0; column < unknowns; column++)
            add_slowly(sum, (gf_source){x + column * length, length},
                       gf_symbol(row, column, width), width);
    }
    size_t pivots[140];
    bool is_right =
        gf_eliminate(tier, field, matrix, height, row_bytes, unknowns, pivots) == (ptrdiff_t)unknowns;
    for (size_t row = 0; row < unknowns; row++)
        is_right &= !memcmp(matrix + row * row_bytes + unknowns * width, x + row * length, length);
    return free_all(is_right);
}

/* x1 = (y + c0 x0) / c1, and then an index out of range is refused. */
static bool check_substitution(const gf_tier *tier, const gf_field *field, size_t length)
{
    const size_t width = field->symbol_bytes;
    uint8_t *values = random_bytes(2 * length), *coefficients = random_bytes(2 * width);
    uint8_t *sum = memcpy(random_bytes(length), values + length, length), any = 0;
    uint32_t starts[] = {0, 2}, columns[] = {0, 1}, steps[] = {0, 1};
    coefficients[width] |= 2;
    gf_substitution work = {values,       2, length, (uint8_t *)starts, (uint8_t *)columns,
                            coefficients, 1, 2,      (uint8_t *)steps,  1};
    bool is_right = gf_substitute(tier, field, &work);
    for (size_t term = 0; term < 2; term++)
        add_slowly(sum, (gf_source){values + term * length, length},
                   gf_symbol(coefficients, term, width), width);
    for (size_t at = 0; at < length; at++)
        any |= sum[at];
    columns[0] = 2;
    return free_all(is_right && !any && !gf_substitute(tier, field, &work));
}

static bool check(const gf_tier *tier, const gf_field *field)
{
    const size_t width = field->symbol_bytes;
    bool is_right = check_product(tier, field, 3, 135, 300 * width) &&
                    check_product(tier, field, 7, 3, 4201 * width) &&
                    check_substitution(tier, field, 1201 * width) &&
                    check_elimination(tier, field, 1) && check_elimination(tier, field, 67);
    for (size_t symbols = 0; symbols < 600; symbols += 1 + symbols / 40)
        is_right &= check_addmul(tier, field, symbols * width) &&
                    check_product(tier, field, draw(14), draw(6), symbols * width);
    return is_right;
}

int main(int count, char **names)
{
    gf_init();
    for (const gf_tier *const *tier = gf_tiers; *tier; tier++) {
        bool is_chosen = count == 1;
        for (int index = 1; index < count; index++)
            is_chosen |= !strcmp(names[index], (*tier)->name);
        if (is_chosen && (*tier)->is_supported())
            printf("%s%s\n", check(*tier, &gf_256) && check(*tier, &gf_65536) ? "" : "WRONG:",
                   (*tier)->name);
    }
    return 0;
}
