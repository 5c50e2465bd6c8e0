/* Equations that are appended one at a time, as a sparse matrix in compressed rows.
 *
 * This is in C because in Python, taking a hundred dense rows costs more than solving them. */
#include "buffers.h"

typedef struct {
    PyObject_HEAD
    const gf_field *field;
    size_t height, width, row_capacity, term_capacity;
    uint32_t *starts; /* height + 1 of them */
    uint32_t *columns;
    uint8_t *coefficients;
    PyObject *payloads;
    /* The last row's, as a list. The rows of a block have the same, and are converted once. */
    PyObject *unknowns;
} EquationStore;

/* So that no size overflows, on 32 bits either. */
#define MOST_ITEMS gf_min(UINT32_MAX, PY_SSIZE_T_MAX / 8)

static size_t term_count(const EquationStore *self) { return self->starts[self->height]; }

static bool make_room(EquationStore *self, size_t count)
{
    if (self->height >= MOST_ITEMS || count > MOST_ITEMS - term_count(self))
        return PyErr_NoMemory();
    const size_t rows = self->height + 2, terms = term_count(self) + count;
    if (rows > self->row_capacity) {
        const size_t capacity = rows + rows / 2 + 64;
        uint32_t *starts = PyMem_Realloc(self->starts, capacity * sizeof *starts);
        if (!starts)
            return PyErr_NoMemory();
        self->starts = starts;
        self->row_capacity = capacity;
    }
    if (terms >= self->term_capacity) {
        const size_t capacity = terms + terms / 2 + 1024;
        uint32_t *columns = PyMem_Realloc(self->columns, capacity * sizeof *columns);
        if (!columns)
            return PyErr_NoMemory();
        self->columns = columns;
        uint8_t *symbols = PyMem_Realloc(self->coefficients, capacity * self->field->symbol_bytes);
        if (!symbols)
            return PyErr_NoMemory();
        self->coefficients = symbols;
        self->term_capacity = capacity;
    }
    return true;
}

static bool read_columns(PyObject *unknowns, size_t count, uint32_t *columns, size_t *width)
{
    for (size_t term = 0; term < count; term++) {
        const Py_ssize_t column = PyLong_AsSsize_t(PyList_GetItem(unknowns, (Py_ssize_t)term));
        if (column < 0 || (size_t)column >= MOST_ITEMS)
            return !PyErr_Occurred() && refuse("an unknown's number is out of range");
        columns[term] = (uint32_t)column;
        if ((size_t)column >= *width)
            *width = (size_t)column + 1;
    }
    return true;
}

/* Without `unknowns`, it repeats the last row's. It runs no Python code, which might add rows. */
static bool append(EquationStore *self, PyObject *unknowns, const Py_buffer *coefficients,
                   PyObject *payload)
{
    const size_t first = term_count(self), symbol_bytes = self->field->symbol_bytes;
    const size_t count =
        unknowns ? (size_t)PyList_Size(unknowns) : first - self->starts[self->height - 1];
    if ((size_t)coefficients->len != count * symbol_bytes)
        return refuse("there must be one coefficient for each unknown");
    if (!make_room(self, count))
        return false;
    size_t width = self->width;
    uint32_t *columns = self->columns + first;
    if (!unknowns)
        memcpy(columns, columns - count, count * sizeof *columns);
    else if (!read_columns(unknowns, count, columns, &width))
        return false;
    if (PyList_Append(self->payloads, payload) < 0)
        return false;
    if (count)
        memcpy(self->coefficients + first * symbol_bytes, coefficients->buf, count * symbol_bytes);
    self->width = width;
    self->starts[++self->height] = (uint32_t)(first + count);
    return true;
}

/* Returns -1 if comparing raised. That may run Python code, which may replace the last row's. */
static int repeats_unknowns(EquationStore *self, PyObject *given)
{
    if (!self->height || !PyList_CheckExact(given))
        return false;
    PyObject *last = Py_NewRef(self->unknowns);
    const int is_equal = PyObject_RichCompareBool(given, last, Py_EQ);
    Py_DECREF(last);
    return is_equal;
}

static PyObject *add(EquationStore *self, PyObject *const *args, Py_ssize_t count)
{
    Py_buffer coefficients;
    if (!has_arguments(count, 3) || PyObject_GetBuffer(args[1], &coefficients, PyBUF_SIMPLE) < 0)
        return NULL;
    const int repeats = repeats_unknowns(self, args[0]);
    PyObject *unknowns = repeats ? NULL : PySequence_List(args[0]);
    const bool is_added =
        (repeats > 0 || unknowns) && append(self, unknowns, &coefficients, args[2]);
    if (is_added && unknowns) {
        PyObject *earlier = self->unknowns;
        self->unknowns = unknowns;
        unknowns = earlier;
    }
    Py_XDECREF(unknowns);
    PyBuffer_Release(&coefficients);
    return is_added ? Py_NewRef(Py_None) : NULL;
}

static inline void write_rows(const EquationStore *self, size_t symbol_bytes, uint8_t *to,
                              size_t row)
{
    const uint32_t *columns = self->columns;
    const uint8_t *coefficients = self->coefficients;
    for (; row < self->height; row++, to += self->width * symbol_bytes) {
        const size_t end = self->starts[row + 1];
        _Pragma("GCC unroll 4") for (size_t term = self->starts[row]; term < end; term++)
            memcpy(to + columns[term] * symbol_bytes, coefficients + term * symbol_bytes,
                   symbol_bytes);
    }
}

static PyObject *scatter(EquationStore *self, PyObject *given)
{
    const gf_field *field = self->field;
    Py_buffer matrix;
    if (!borrow(given, &matrix, field, WRITE, "matrix"))
        return NULL;
    /* Borrowing may have run Python code, and so __init__ with another field. */
    const bool fits = matrix.ndim == 2 && (size_t)matrix.shape[0] <= self->height &&
                      (size_t)matrix.shape[1] == self->width && field == self->field;
    if (fits && field->symbol_bytes == 1)
        write_rows(self, 1, matrix.buf, self->height - (size_t)matrix.shape[0]);
    else if (fits)
        write_rows(self, 2, matrix.buf, self->height - (size_t)matrix.shape[0]);
    PyBuffer_Release(&matrix);
    return fits ? Py_NewRef(Py_None) : refuse("matrix must be as wide as the equations, no taller");
}

static PyObject *compressed(EquationStore *self, PyObject *Py_UNUSED(nothing))
{
    const size_t terms = term_count(self);
    PyObject *starts = PyBytes_FromStringAndSize((char *)self->starts, 4 * (self->height + 1));
    PyObject *columns = PyBytes_FromStringAndSize((char *)self->columns, 4 * terms);
    PyObject *coefficients =
        PyBytes_FromStringAndSize((char *)self->coefficients, self->field->symbol_bytes * terms);
    return Py_BuildValue("NNN", starts, columns, coefficients);
}

static PyObject *height(EquationStore *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->height);
}

static PyObject *width(EquationStore *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(self->width);
}

static PyObject *terms(EquationStore *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(term_count(self));
}

static PyObject *payloads(EquationStore *self, void *Py_UNUSED(closure))
{
    return Py_NewRef(self->payloads);
}

static PyObject *create(PyTypeObject *type, PyObject *Py_UNUSED(args), PyObject *Py_UNUSED(names))
{
    EquationStore *self = (EquationStore *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->field = &gf_256;
    self->starts = PyMem_Calloc(1, sizeof *self->starts);
    self->payloads = PyList_New(0);
    if (self->starts && self->payloads)
        return (PyObject *)self;
    Py_DECREF((PyObject *)self);
    return PyErr_NoMemory();
}

static int initialize(EquationStore *self, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    const gf_field *field = read_field(args);
    if (!field || (self->term_capacity && !refuse("equations cannot change their field")))
        return -1;
    self->field = field;
    return 0;
}

/* There is no tp_clear, since any cycle runs through one of the lists, which have their own. */
static int traverse(EquationStore *self, visitproc visit, void *arg)
{
    Py_VISIT(Py_TYPE((PyObject *)self));
    Py_VISIT(self->payloads);
    Py_VISIT(self->unknowns);
    return 0;
}

static void destroy(EquationStore *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->payloads);
    Py_XDECREF(self->unknowns);
    PyMem_Free(self->starts);
    PyMem_Free(self->columns);
    PyMem_Free(self->coefficients);
    PyObject_GC_Del(self);
    Py_DECREF((PyObject *)type);
}

#define GETTER(function) {#function, (getter)function, NULL, NULL, NULL}

static PyMethodDef methods[] = {
    METHOD(add, METH_FASTCALL), METHOD(scatter, METH_O), METHOD(compressed, METH_NOARGS), {0}};
static PyGetSetDef getters[] = {
    GETTER(height), GETTER(width), GETTER(terms), GETTER(payloads), {0}};
static PyType_Slot slots[] = {
    {Py_tp_new, create},      {Py_tp_init, initialize}, {Py_tp_traverse, traverse},
    {Py_tp_dealloc, destroy}, {Py_tp_methods, methods}, {Py_tp_getset, getters},
    {0},
};
PyType_Spec equation_store_spec = {
    "anyk.common.gf._kernel.EquationStore", sizeof(EquationStore), 0,
    Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC, slots};
