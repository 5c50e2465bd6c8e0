#include "buffers.h"

#include <stdlib.h>

bool has_arguments(Py_ssize_t given, Py_ssize_t expected)
{
    if (given != expected)
        PyErr_Format(PyExc_TypeError, "expected %zd arguments, got %zd", expected, given);
    return given == expected;
}

const gf_field *read_field(PyObject *args)
{
    int symbol_bytes;
    if (!PyArg_ParseTuple(args, "i", &symbol_bytes))
        return NULL;
    if (symbol_bytes == 1 || symbol_bytes == 2)
        return symbol_bytes == 1 ? &gf_256 : &gf_65536;
    refuse("a symbol has 1 or 2 bytes");
    return NULL;
}

static bool is_of_symbols(const Py_buffer *view, const gf_field *field, int use)
{
    const char *format = view->format ? view->format : "B";
    format += format[0] == '<' || (PY_LITTLE_ENDIAN && (format[0] == '=' || format[0] == '@'));
    if (use & INDICES)
        return view->itemsize == 4 && (!strcmp(format, "I") || !strcmp(format, "L"));
    if (!strcmp(format, "B"))
        return field->symbol_bytes == 1 || use & BYTES_TOO;
    return field->symbol_bytes == 2 && !strcmp(format, "H");
}

bool borrow(PyObject *object, Py_buffer *view, const gf_field *field, int use,
            const char *name)
{
    if (PyObject_GetBuffer(object, view, PyBUF_RECORDS_RO) < 0) {
        PyErr_Format(PyExc_TypeError, "%s must be an array of unsigned integers", name);
        return false;
    }
    if (!is_of_symbols(view, field, use))
        PyErr_Format(PyExc_TypeError, "%s must hold uint%zu", name,
                     8 * (use & INDICES ? 4 : field->symbol_bytes));
    else if (!PyBuffer_IsContiguous(view, 'C'))
        PyErr_Format(PyExc_ValueError, "%s must be contiguous; copy it", name);
    else if (use & WRITE && view->readonly)
        PyErr_Format(PyExc_ValueError, "%s must be writable", name);
    else if ((size_t)view->len % field->symbol_bytes)
        PyErr_Format(PyExc_ValueError, "%s must have an even number of bytes", name);
    else
        return true;
    PyBuffer_Release(view);
    return false;
}

bool overlap(const Py_buffer *a, const Py_buffer *b)
{
    uintptr_t a_start = (uintptr_t)a->buf, b_start = (uintptr_t)b->buf;
    return a->len && b->len && a_start < b_start + (size_t)b->len &&
           b_start < a_start + (size_t)a->len;
}

PyObject *refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

void release_rows(borrowed_rows *held)
{
    while (held->view_count)
        PyBuffer_Release(&held->views[--held->view_count]);
    PyMem_Free(held->views);
    PyMem_Free(held->rows);
}

bool borrow_rows(PyObject *object, borrowed_rows *held, const gf_field *field, int use,
                 const char *name)
{
    const bool is_list = PyList_Check(object);
    const size_t view_count = is_list ? (size_t)PyList_Size(object) : 1;
    if (!(held->views = PyMem_Calloc(view_count, sizeof(Py_buffer))))
        return PyErr_NoMemory();
    for (; held->view_count < view_count; held->view_count++) {
        PyObject *each = is_list ? PyList_GetItem(object, (Py_ssize_t)held->view_count) : object;
        int each_use = use | (is_list ? BYTES_TOO : 0);
        if (!each || !borrow(each, &held->views[held->view_count], field, each_use, name))
            return false;
    }
    if (!is_list && held->views->ndim != 2)
        return PyErr_Format(PyExc_ValueError, "%s must have two dimensions", name);
    held->row_count = is_list ? view_count : (size_t)held->views->shape[0];
    if (!(held->rows = PyMem_Calloc(held->row_count, sizeof(gf_source))))
        return PyErr_NoMemory();
    for (size_t row = 0; row < held->row_count; row++) {
        const Py_buffer *view = &held->views[is_list ? row : 0];
        const size_t length = (size_t)view->len / (is_list ? 1 : held->row_count);
        held->rows[row] = (gf_source){(uint8_t *)view->buf + (is_list ? 0 : row * length), length};
    }
    return true;
}

size_t longest(const borrowed_rows *held)
{
    size_t length = 0;
    for (size_t row = 0; row < held->row_count; row++)
        if (held->rows[row].length > length)
            length = held->rows[row].length;
    return length;
}

static int by_address(const void *a, const void *b)
{
    uintptr_t first = (uintptr_t)(*(const Py_buffer *const *)a)->buf;
    uintptr_t second = (uintptr_t)(*(const Py_buffer *const *)b)->buf;
    return (first > second) - (first < second);
}

/* Sorts the written buffers, so that thousands of rows are not compared pair by pair. */
bool check_apart(const borrowed_rows *written, const borrowed_rows *read,
                 const Py_buffer *coefficients)
{
    const size_t count = written->view_count;
    const Py_buffer **sorted = PyMem_Calloc(count, sizeof *sorted);
    if (!sorted)
        return PyErr_NoMemory();
    for (size_t index = 0; index < count; index++)
        sorted[index] = &written->views[index];
    qsort(sorted, count, sizeof *sorted, by_address);
    bool is_apart = true;
    for (size_t index = 1; index < count; index++)
        is_apart &= !overlap(sorted[index - 1], sorted[index]);
    for (size_t index = 0; index <= read->view_count; index++) {
        const Py_buffer *view = index < read->view_count ? &read->views[index] : coefficients;
        size_t low = 0, high = count;
        while (low < high) {
            size_t middle = low + (high - low) / 2;
            if ((uintptr_t)sorted[middle]->buf < (uintptr_t)view->buf + (size_t)view->len)
                low = middle + 1;
            else
                high = middle;
        }
        is_apart &= !(low && overlap(sorted[low - 1], view));
    }
    PyMem_Free(sorted);
    return is_apart || refuse("the rows that are written must overlap nothing else");
}
