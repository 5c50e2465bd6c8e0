/* The kernel for Python. It borrows buffers, checks them, and releases the GIL for the work. */
#include "buffers.h"

#include <stdlib.h>

/* Below this, handing the GIL over takes longer than the work. */
#define WORTH_RELEASING_BYTES 16384

extern PyType_Spec equation_store_spec;

static const gf_tier *tier;

typedef struct {
    PyObject_HEAD
    const gf_field *field;
} Kernel;

#define FIELD(self) (((Kernel *)(self))->field)

static bool read_symbol(PyObject *object, const gf_field *field, const char *name, uint16_t *symbol)
{
    int overflow;
    long value = PyLong_AsLongAndOverflow(object, &overflow), order = 1L << 8 * field->symbol_bytes;
    if (value == -1 && PyErr_Occurred())
        return false;
    if (value < 0 || value >= order) {
        PyErr_Format(PyExc_ValueError, "%s must be from 0 to %ld", name, order - 1);
        return false;
    }
    *symbol = (uint16_t)value;
    return true;
}

static PyObject *mul(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    uint16_t a, b;
    if (!has_arguments(count, 2) || !read_symbol(args[0], FIELD(self), "a", &a) ||
        !read_symbol(args[1], FIELD(self), "b", &b))
        return NULL;
    return PyLong_FromLong(gf_mul(FIELD(self), a, b));
}

static PyObject *inverse(PyObject *self, PyObject *argument)
{
    uint16_t a;
    if (!read_symbol(argument, FIELD(self), "a", &a))
        return NULL;
    if (!a)
        return PyErr_Format(PyExc_ZeroDivisionError, "zero has no inverse");
    return PyLong_FromLong(gf_inverse(FIELD(self), a));
}

static bool have_one_shape(const Py_buffer *a, const Py_buffer *b)
{
    for (int axis = 0; a->ndim == b->ndim && axis < a->ndim; axis++)
        if (a->shape[axis] != b->shape[axis])
            return false;
    return a->ndim == b->ndim;
}

static PyObject *addmul(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    const gf_field *field = FIELD(self);
    const gf_tier *chosen = tier;
    Py_buffer dst, src;
    uint16_t c;
    if (!has_arguments(count, 3) || !read_symbol(args[2], field, "c", &c) ||
        !borrow(args[0], &dst, field, WRITE, "dst"))
        return NULL;
    PyObject *result = NULL;
    if (borrow(args[1], &src, field, READ, "src")) {
        if (!have_one_shape(&dst, &src)) {
            refuse("dst and src must have the same shape");
        } else if (overlap(&dst, &src)) {
            refuse("dst and src must not overlap");
        } else {
            PyThreadState *thread = dst.len >= WORTH_RELEASING_BYTES ? PyEval_SaveThread() : NULL;
            chosen->addmul(field, dst.buf, src.buf, (size_t)dst.len, c);
            if (thread)
                PyEval_RestoreThread(thread);
            result = Py_NewRef(Py_None);
        }
        PyBuffer_Release(&src);
    }
    PyBuffer_Release(&dst);
    return result;
}

static bool check_coefficients(const gf_field *field, const Py_buffer *coefficients,
                               size_t row_count, size_t source_count)
{
    size_t expected;
    if (__builtin_mul_overflow(row_count, source_count, &expected) ||
        (size_t)coefficients->len / field->symbol_bytes != expected ||
        (coefficients->ndim == 2 && (size_t)coefficients->shape[0] != row_count))
        return refuse("there must be one coefficient for each row and source");
    return true;
}

static bool multiply(const gf_field *field, const gf_product *product)
{
    const gf_tier *chosen = tier;
    bool has_memory;
    Py_BEGIN_ALLOW_THREADS
    has_memory = chosen->multiply(field, product);
    Py_END_ALLOW_THREADS
    return has_memory || PyErr_NoMemory();
}

static PyObject *run_fold(const gf_field *field, const borrowed_rows *rows,
                          const Py_buffer *coefficients, const borrowed_rows *sources,
                          bool clears_rows_first)
{
    if (!check_coefficients(field, coefficients, rows->row_count, sources->row_count))
        return NULL;
    if (!rows->row_count)
        Py_RETURN_NONE;
    const size_t length = rows->rows[0].length;
    for (size_t row = 0; row < rows->row_count; row++)
        if (rows->rows[row].length != length)
            return refuse("the rows must be equally long");
    if (longest(sources) > length)
        return refuse("no source may be longer than the rows");
    if (!check_apart(rows, sources, coefficients))
        return NULL;

    uint8_t **targets = PyMem_Calloc(rows->row_count, sizeof *targets);
    if (!targets)
        return PyErr_NoMemory();
    for (size_t row = 0; row < rows->row_count; row++)
        targets[row] = (uint8_t *)rows->rows[row].data;
    gf_product product = {targets,       rows->row_count,    length,           coefficients->buf,
                          sources->rows, sources->row_count, clears_rows_first};
    const bool is_done = multiply(field, &product);
    PyMem_Free(targets);
    return is_done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *fold(PyObject *self, PyObject *args, PyObject *keywords)
{
    static char *names[] = {"rows", "coefficients", "sources", "replace", NULL};
    const gf_field *field = FIELD(self);
    PyObject *given_rows, *given_coefficients, *given_sources, *result = NULL;
    int replaces = 0;
    Py_buffer coefficients;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "OOO|$p:fold", names, &given_rows,
                                     &given_coefficients, &given_sources, &replaces) ||
        !borrow(given_coefficients, &coefficients, field, BYTES_TOO, "coefficients"))
        return NULL;
    borrowed_rows rows = {0}, sources = {0};
    if (borrow_rows(given_rows, &rows, field, WRITE, "rows") &&
        borrow_rows(given_sources, &sources, field, READ, "sources"))
        result = run_fold(field, &rows, &coefficients, &sources, replaces);
    release_rows(&rows);
    release_rows(&sources);
    PyBuffer_Release(&coefficients);
    return result;
}

static PyObject *run_combination(const gf_field *field, size_t row_count,
                                 const Py_buffer *coefficients, const borrowed_rows *sources)
{
    if (!check_coefficients(field, coefficients, row_count, sources->row_count))
        return NULL;
    const size_t length = longest(sources);
    uint8_t **targets = PyMem_Calloc(row_count, sizeof *targets);
    /* A tuple, because another thread could find a list, and empty it while the GIL is released. */
    PyObject *rows = targets ? PyTuple_New((Py_ssize_t)row_count) : PyErr_NoMemory();
    for (size_t row = 0; rows && row < row_count; row++) {
        PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);
        if (!bytes || PyTuple_SetItem(rows, (Py_ssize_t)row, bytes) < 0)
            Py_CLEAR(rows);
        else
            targets[row] = (uint8_t *)PyBytes_AsString(bytes);
    }
    gf_product product = {targets,       row_count,          length, coefficients->buf,
                          sources->rows, sources->row_count, true};
    if (rows && !multiply(field, &product))
        Py_CLEAR(rows);
    PyMem_Free(targets);
    return rows;
}

static PyObject *combine(PyObject *self, PyObject *args)
{
    PyObject *given_coefficients, *given_sources, *result = NULL;
    Py_ssize_t count;
    Py_buffer coefficients;
    if (!PyArg_ParseTuple(args, "nOO:combine", &count, &given_coefficients, &given_sources) ||
        !borrow(given_coefficients, &coefficients, FIELD(self), BYTES_TOO, "coefficients"))
        return NULL;
    borrowed_rows sources = {0};
    if (count < 0)
        refuse("count must not be negative");
    else if (borrow_rows(given_sources, &sources, FIELD(self), READ, "sources"))
        result = run_combination(FIELD(self), (size_t)count, &coefficients, &sources);
    release_rows(&sources);
    PyBuffer_Release(&coefficients);
    return result;
}

static PyObject *run_elimination(const gf_field *field, const Py_buffer *matrix, size_t columns)
{
    const size_t row_count = (size_t)matrix->shape[0];
    const size_t row_bytes = (size_t)matrix->shape[1] * field->symbol_bytes;
    size_t *pivots = PyMem_Calloc(gf_min(row_count, columns), sizeof *pivots);
    if (!pivots)
        return PyErr_NoMemory();
    const gf_tier *chosen = tier;
    ptrdiff_t rank;
    Py_BEGIN_ALLOW_THREADS
    rank = gf_eliminate(chosen, field, matrix->buf, row_count, row_bytes, columns, pivots);
    Py_END_ALLOW_THREADS
    PyObject *list = rank < 0 ? PyErr_NoMemory() : PyList_New(rank);
    for (ptrdiff_t row = 0; list && row < rank; row++) {
        PyObject *column = PyLong_FromSize_t(pivots[row]);
        if (!column || PyList_SetItem(list, row, column) < 0)
            Py_CLEAR(list);
    }
    PyMem_Free(pivots);
    return list;
}

static PyObject *eliminate(PyObject *self, PyObject *args)
{
    PyObject *given, *result;
    Py_ssize_t columns;
    Py_buffer matrix;
    if (!PyArg_ParseTuple(args, "On:eliminate", &given, &columns) ||
        !borrow(given, &matrix, FIELD(self), WRITE, "matrix"))
        return NULL;
    if (matrix.ndim != 2)
        result = refuse("matrix must have two dimensions");
    else if (columns < 0 || columns > matrix.shape[1])
        result = refuse("pivot_columns must be from 0 to the width of the matrix");
    else
        result = run_elimination(FIELD(self), &matrix, (size_t)columns);
    PyBuffer_Release(&matrix);
    return result;
}

enum { VALUES, STARTS, COLUMNS, COEFFICIENTS, STEPS, SUBSTITUTION_BUFFERS };

static PyObject *run_substitution(const gf_field *field, const Py_buffer *views)
{
    const size_t term_count = (size_t)views[COLUMNS].len / sizeof(uint32_t);
    if (views[VALUES].ndim != 2 || views[STEPS].ndim != 2 || views[STEPS].shape[1] != 2)
        return refuse("values must have two dimensions, and steps two columns");
    if (!views[STARTS].len || (size_t)views[COEFFICIENTS].len != term_count * field->symbol_bytes)
        return refuse("there must be a start, and one coefficient for each column");
    for (int other = STARTS; other < SUBSTITUTION_BUFFERS; other++)
        if (overlap(&views[VALUES], &views[other]))
            return refuse("values must overlap nothing else");
    const gf_substitution work = {
        .values = views[VALUES].buf,
        .value_count = (size_t)views[VALUES].shape[0],
        .length = (size_t)views[VALUES].shape[1] * field->symbol_bytes,
        .starts = views[STARTS].buf,
        .columns = views[COLUMNS].buf,
        .coefficients = views[COEFFICIENTS].buf,
        .row_count = (size_t)views[STARTS].len / sizeof(uint32_t) - 1,
        .term_count = term_count,
        .steps = views[STEPS].buf,
        .step_count = (size_t)views[STEPS].shape[0],
    };
    const gf_tier *chosen = tier;
    bool is_in_range;
    Py_BEGIN_ALLOW_THREADS
    is_in_range = gf_substitute(chosen, field, &work);
    Py_END_ALLOW_THREADS
    return is_in_range ? Py_NewRef(Py_None) : refuse("an index is out of range");
}

static PyObject *substitute(PyObject *self, PyObject *const *args, Py_ssize_t count)
{
    static const char *names[] = {"values", "starts", "columns", "coefficients", "steps"};
    static const int uses[] = {WRITE, INDICES, INDICES, READ, INDICES};
    if (!has_arguments(count, SUBSTITUTION_BUFFERS))
        return NULL;
    Py_buffer views[SUBSTITUTION_BUFFERS];
    int held = 0;
    while (held < count && borrow(args[held], &views[held], FIELD(self), uses[held], names[held]))
        held++;
    PyObject *result = held == count ? run_substitution(FIELD(self), views) : NULL;
    while (held)
        PyBuffer_Release(&views[--held]);
    return result;
}

static PyObject *new_kernel(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const gf_field *field = read_field(args);
    PyObject *self = field ? PyType_GenericAlloc(type, 0) : NULL;
    if (self)
        FIELD(self) = field;
    return self;
}

static bool choose_tier(const char *name)
{
    for (const gf_tier *const *each = gf_tiers; *each; each++) {
        if ((!name || !strcmp(name, (*each)->name)) && (*each)->is_supported()) {
            tier = *each;
            return true;
        }
    }
    return false;
}

static PyObject *current_tier(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    return PyUnicode_FromString(tier->name);
}

static PyObject *tiers(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    PyObject *list = PyList_New(0);
    for (const gf_tier *const *each = gf_tiers; list && *each; each++) {
        PyObject *name = PyUnicode_FromString((*each)->name);
        if (!name || ((*each)->is_supported() && PyList_Append(list, name) < 0))
            Py_CLEAR(list);
        Py_XDECREF(name);
    }
    return list;
}

static PyObject *use_tier(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s:use_tier", &name))
        return NULL;
    if (!choose_tier(name))
        return PyErr_Format(PyExc_ValueError, "this processor has no tier '%s'", name);
    Py_RETURN_NONE;
}

static PyMethodDef kernel_methods[] = {
    METHOD(mul, METH_FASTCALL),      METHOD(inverse, METH_O),
    METHOD(addmul, METH_FASTCALL),   METHOD(fold, METH_VARARGS | METH_KEYWORDS),
    METHOD(combine, METH_VARARGS),   METHOD(eliminate, METH_VARARGS),
    METHOD(substitute, METH_FASTCALL),
    {0},
};
static PyType_Slot kernel_slots[] = {{Py_tp_new, new_kernel}, {Py_tp_methods, kernel_methods}, {0}};
static PyType_Spec kernel_spec = {"anyk.common.gf._kernel.Kernel", sizeof(Kernel), 0,
                                  Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, kernel_slots};
static PyMethodDef functions[] = {
    {"tier", current_tier, METH_NOARGS, NULL},
    METHOD(tiers, METH_NOARGS),
    METHOD(use_tier, METH_VARARGS),
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1,
                                 .m_methods = functions};

static bool add_type(PyObject *module, PyType_Spec *spec)
{
    PyObject *type = PyType_FromSpec(spec);
    const bool is_added = type && PyModule_AddType(module, (PyTypeObject *)type) == 0;
    Py_XDECREF(type);
    return is_added;
}

PyMODINIT_FUNC PyInit__kernel(void)
{
    gf_init();
    choose_tier(NULL);
    const char *asked = getenv("ANYK_GF_TIER");
    if (asked && *asked && !choose_tier(asked) &&
        PyErr_WarnFormat(PyExc_RuntimeWarning, 1,
                         "ANYK_GF_TIER: this processor has no tier '%s'; using %s", asked,
                         tier->name) < 0)
        return NULL;
    PyObject *module = PyModule_Create(&definition);
    if (module && !(add_type(module, &kernel_spec) && add_type(module, &equation_store_spec)))
        Py_CLEAR(module);
    return module;
}
