/* The multiply-add and the matrix product, written once for every vector instruction set.
 *
 * A vector of symbols is taken apart into *parts* (nibbles for a shuffle, bytes for GFNI), and a
 * product is a sum of maps applied to parts. Seen so, GF(2^16) is GF(2^8) with twice the inputs
 * and twice the outputs, and one inner loop serves both. The product is laid out as in BLIS:
 * sources are taken apart once into a panel that stays in the second-level cache, the maps of a
 * few rows stay in the first, and a tile of sums stays in registers.
 *
 * The including file defines:
 *   TIER, TIER_NAME, is_supported   the gf_tier to define, and its first two members
 *   TARGET                          the attribute that enables its instructions
 *   USES_GFNI                       1 or 0
 *   TILE_LINES, TILE_VECTORS        the tile: output bytes down (even, at most 8), vectors across
 *   STEP                            parts summed at once: 2 where one instruction XORs three values
 *   vec, load, store, load_map, apply, xor3, low_nibbles, high_nibbles, unzip, zip */
#include <stdlib.h>

#include "gf.h"

#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 8") for

enum {
    VEC_BYTES = sizeof(vec),
    PARTS_PER_BYTE = USES_GFNI ? 1 : 2,
    MAP_BYTES = USES_GFNI ? GF_AFFINE_MAP_BYTES : GF_NIBBLE_MAP_BYTES,
    /* A panel is this many parts deep and this many vectors of output long: 256 KiB. */
    PANEL_PARTS = 128,
    PANEL_VECTORS = 2048 / VEC_BYTES / TILE_VECTORS * TILE_VECTORS,
};

extern const gf_tier TIER;

/* `width`, the bytes in a symbol, is a constant wherever these are inlined. A *unit* is `width`
 * vectors: as many symbols as a vector has bytes. */

INLINE void take_apart(const uint8_t *unit, size_t width, vec *parts, size_t stride)
{
    vec bytes[2] = {load(unit)};
    if (width == 2)
        unzip(bytes[0], load(unit + VEC_BYTES), &bytes[0], &bytes[1]);
    UNROLLED (size_t byte = 0; byte < width; byte++) {
        if (USES_GFNI) {
            parts[byte * stride] = bytes[byte];
        } else {
            parts[2 * byte * stride] = low_nibbles(bytes[byte]);
            parts[(2 * byte + 1) * stride] = high_nibbles(bytes[byte]);
        }
    }
}

INLINE void add_to(uint8_t *unit, size_t width, vec low, vec high, bool replaces)
{
    vec sums[2] = {low, high};
    if (width == 2)
        zip(low, high, &sums[0], &sums[1]);
    UNROLLED (size_t half = 0; half < width; half++, unit += VEC_BYTES) {
        if (!replaces)
            sums[half] ^= load(unit);
        store(unit, sums[half]);
    }
}

/* Writes a constant's maps: `width` of them side by side for each part, `stride` bytes apart. */
INLINE void write_maps(const gf_field *field, size_t width, uint16_t c, uint8_t *restrict maps,
                       size_t stride)
{
    const size_t part_bytes = width * MAP_BYTES, all_bytes = width * PARTS_PER_BYTE * part_bytes;
    const uint8_t *table = USES_GFNI ? field->affine_maps : field->nibble_maps;
    const uint8_t *low = table + (c & 255) * all_bytes;
    UNROLLED (size_t part = 0; part < width * PARTS_PER_BYTE; part++) {
        const uint8_t *from = low + part * part_bytes;
        if (width == 1) {
            memcpy(maps + part * stride, from, MAP_BYTES);
            continue;
        }
        const uint8_t *high = table + (256 + (c >> 8)) * all_bytes + part * part_bytes;
        typedef uint8_t pair __attribute__((vector_size(2 * MAP_BYTES), aligned(1), may_alias));
        *(pair *)(maps + part * stride) = *(const pair *)from ^ *(const pair *)high;
    }
}

INLINE void addmul_unit(uint8_t *dst, const uint8_t *src, size_t width, const vec *maps)
{
    vec parts[2 * PARTS_PER_BYTE], sums[2] = {0};
    take_apart(src, width, parts, 1);
    UNROLLED (size_t part = 0; part < width * PARTS_PER_BYTE; part++)
        UNROLLED (size_t out = 0; out < width; out++)
            sums[out] ^= apply(maps[part * width + out], parts[part]);
    add_to(dst, width, sums[0], sums[1], false);
}

INLINE void addmul_of_width(const gf_field *field, size_t width, uint8_t *dst, const uint8_t *src,
                            size_t length, uint16_t c)
{
    const size_t unit_bytes = width * VEC_BYTES;
    uint8_t stored[4 * PARTS_PER_BYTE * MAP_BYTES];
    vec maps[4 * PARTS_PER_BYTE];
    write_maps(field, width, c, stored, width * MAP_BYTES);
    UNROLLED (size_t index = 0; index < width * width * PARTS_PER_BYTE; index++)
        maps[index] = load_map(stored + index * MAP_BYTES);

    size_t at = 0;
    _Pragma("GCC unroll 4") for (; at + unit_bytes <= length; at += unit_bytes)
        addmul_unit(dst + at, src + at, width, maps);
    if (at < length) {
        uint8_t last_src[2 * VEC_BYTES] = {0}, last_dst[2 * VEC_BYTES] = {0};
        memcpy(last_src, src + at, length - at);
        memcpy(last_dst, dst + at, length - at);
        addmul_unit(last_dst, last_src, width, maps);
        memcpy(dst + at, last_dst, length - at);
    }
}

static TARGET void addmul(const gf_field *field, uint8_t *dst, const uint8_t *src, size_t length,
                          uint16_t c)
{
    if (field->symbol_bytes == 1)
        addmul_of_width(field, 1, dst, src, length, c);
    else
        addmul_of_width(field, 2, dst, src, length, c);
}

/* Some sources over some stretch of the rows, taken apart. `parts` holds one tile's worth after
 * another, each [part][unit]. Units left over at the end are tiles of one unit each. */
typedef struct {
    size_t start, length;
    size_t columns[PANEL_PARTS], column_count;
    size_t depth;
    vec *parts;
    bool replaces; /* Its sums overwrite the rows, which saves clearing and reading them. */
} panel;

INLINE size_t tile_units(size_t bytes_left, size_t width)
{
    return bytes_left >= TILE_VECTORS * width * VEC_BYTES ? TILE_VECTORS : 1;
}

INLINE void pack_source(const panel *into, size_t first_part, gf_source source, size_t width)
{
    const size_t unit_bytes = width * VEC_BYTES, end = into->start + into->length;
    vec *tile = into->parts;
    for (size_t at = into->start; at < end;) {
        const size_t units = tile_units(end - at, width);
        for (size_t unit = 0; unit < units; unit++, at += unit_bytes) {
            vec *parts = tile + first_part * units + unit;
            if (at + unit_bytes <= source.length) {
                take_apart(source.data + at, width, parts, units);
                continue;
            }
            vec padded[2] = {0};
            if (at < source.length)
                memcpy(padded, source.data + at, gf_min(source.length - at, unit_bytes));
            take_apart((const uint8_t *)padded, width, parts, units);
        }
        tile += into->depth * units;
    }
}

/* Packs the next sources that reach into the panel's stretch, and returns where it stopped. */
INLINE size_t pack_panel(panel *into, const gf_product *product, size_t column, size_t width)
{
    const size_t parts_per_source = width * PARTS_PER_BYTE;
    size_t count = 0;
    for (; column < product->source_count && count < PANEL_PARTS / parts_per_source; column++)
        if (product->sources[column].length > into->start)
            into->columns[count++] = column;
    into->column_count = count;
    into->depth = (count * parts_per_source + STEP - 1) / STEP * STEP;
    for (size_t index = 0; index < count; index++)
        pack_source(into, index * parts_per_source, product->sources[into->columns[index]], width);
    if (into->depth > count * parts_per_source)
        pack_source(into, count * parts_per_source, (gf_source){NULL, 0}, width);
    return column;
}

/* The inner loop. `maps` is [part][line], and a line is one output byte of one row. */
INLINE void add_tile(uint8_t *const *rows, size_t row_count, size_t at, size_t bytes_left,
                     size_t width, size_t units, const uint8_t *maps, const vec *parts,
                     size_t depth, bool replaces)
{
    const size_t lines = row_count * width, unit_bytes = width * VEC_BYTES;
    vec sums[TILE_LINES][TILE_VECTORS];
    UNROLLED (size_t line = 0; line < lines; line++) {
        UNROLLED (size_t unit = 0; unit < units; unit++) {
            sums[line][unit] = (vec){0};
            __builtin_prefetch(rows[line / width] + at + (line % width * units + unit) * VEC_BYTES);
        }
    }
    for (const vec *end = parts + depth * units; parts < end; parts += STEP * units) {
        UNROLLED (size_t line = 0; line < lines; line++) {
            const vec map = load_map(maps + line * MAP_BYTES);
            const vec next = load_map(maps + ((STEP - 1) * lines + line) * MAP_BYTES);
            UNROLLED (size_t unit = 0; unit < units; unit++) {
                const vec term = apply(map, parts[unit]);
                vec *sum = &sums[line][unit];
                if (STEP == 1)
                    *sum ^= term;
                else
                    *sum = xor3(*sum, term, apply(next, parts[units + unit]));
            }
        }
        maps += STEP * lines * MAP_BYTES;
    }
    UNROLLED (size_t row = 0; row < row_count; row++) {
        UNROLLED (size_t unit = 0; unit < units; unit++) {
            uint8_t *dst = rows[row] + at + unit * unit_bytes;
            const vec low = sums[row * width][unit], high = sums[row * width + width - 1][unit];
            if (units > 1 || bytes_left >= unit_bytes) {
                add_to(dst, width, low, high, replaces);
                continue;
            }
            uint8_t last[2 * VEC_BYTES] = {0};
            memcpy(last, dst, bytes_left);
            add_to(last, width, low, high, replaces);
            memcpy(dst, last, bytes_left);
        }
    }
}

static void clear(uint8_t *const *rows, size_t row_count, const panel *stretch)
{
    for (size_t row = 0; row < row_count; row++)
        memset(rows[row] + stretch->start, 0, stretch->length);
}

INLINE void add_panel(const gf_field *field, size_t width, const gf_product *product,
                      size_t first_row, size_t row_count, const panel *from)
{
    _Alignas(64) uint8_t maps[PANEL_PARTS * TILE_LINES * MAP_BYTES];
    const size_t stride = row_count * width * MAP_BYTES;
    /* The part that pads the depth to whole steps is zero, but its maps are read. */
    memset(maps + (from->depth - 1) * stride, 0, stride);
    uint16_t any = 0;
    for (size_t index = 0; index < from->column_count; index++) {
        UNROLLED (size_t row = 0; row < row_count; row++) {
            size_t place = (first_row + row) * product->source_count + from->columns[index];
            uint16_t c = gf_symbol(product->coefficients, place, width);
            uint8_t *first = maps + index * width * PARTS_PER_BYTE * stride;
            write_maps(field, width, c, first + row * width * MAP_BYTES, stride);
            any |= c;
        }
    }
    uint8_t *const *rows = product->rows + first_row;
    const vec *parts = from->parts;
    const size_t depth = from->depth;
    const bool replaces = from->replaces;
    if (!any && replaces)
        clear(rows, row_count, from);
    for (size_t at = from->start, end = at + from->length; any && at < end;) {
        const size_t units = tile_units(end - at, width);
        if (units > 1)
            add_tile(rows, row_count, at, end - at, width, TILE_VECTORS, maps, parts, depth,
                     replaces);
        else
            add_tile(rows, row_count, at, end - at, width, 1, maps, parts, depth, replaces);
        parts += depth * units;
        at += units * width * VEC_BYTES;
    }
}

INLINE void multiply_of_width(const gf_field *field, size_t width, const gf_product *product,
                              vec *scratch)
{
    const size_t tile_rows = TILE_LINES / width, stretch = PANEL_VECTORS * width * VEC_BYTES;
    panel current = {.parts = scratch};
    for (; current.start < product->length; current.start += stretch) {
        current.length = gf_min(stretch, product->length - current.start);
        current.replaces = product->clears_rows_first;
        for (size_t column = 0; column < product->source_count;) {
            column = pack_panel(&current, product, column, width);
            if (!current.column_count)
                break;
            size_t row = 0;
            for (; row + tile_rows <= product->row_count; row += tile_rows)
                add_panel(field, width, product, row, tile_rows, &current);
            for (; row + 2 <= product->row_count; row += 2)
                add_panel(field, width, product, row, 2, &current);
            if (row < product->row_count)
                add_panel(field, width, product, row, 1, &current);
            current.replaces = false;
        }
        if (current.replaces)
            clear(product->rows, product->row_count, &current);
    }
}

static TARGET bool multiply(const gf_field *field, const gf_product *product)
{
    /* Taking the sources apart pays only if several rows share the work. */
    if (product->row_count < 2) {
        gf_multiply_by_rows(&TIER, field, product);
        return true;
    }
    const size_t width = field->symbol_bytes;
    const size_t depth = gf_min(PANEL_PARTS, product->source_count * width * PARTS_PER_BYTE + STEP);
    const size_t vectors = gf_min(PANEL_VECTORS, product->length / (width * VEC_BYTES) + 1);
    vec *scratch = aligned_alloc(VEC_BYTES, depth * vectors * VEC_BYTES);
    if (!scratch)
        return false;
    if (width == 1)
        multiply_of_width(field, 1, product, scratch);
    else
        multiply_of_width(field, 2, product, scratch);
    free(scratch);
    return true;
}

const gf_tier TIER = {TIER_NAME, is_supported, addmul, multiply};
