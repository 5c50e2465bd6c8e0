/* Taking Python's arguments safely. Whatever returns false or NULL has set an exception. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel/gf.h"

enum { READ = 0, WRITE = 1, BYTES_TOO = 2, INDICES = 4 };

/* Rows as the caller gave them: one two-dimensional array, or a list of buffers. */
typedef struct {
    Py_buffer *views;
    size_t view_count;
    gf_source *rows;
    size_t row_count;
} borrowed_rows;

#define METHOD(function, flags) {#function, (PyCFunction)(void (*)(void))function, flags, NULL}

bool has_arguments(Py_ssize_t given, Py_ssize_t expected);
/* From a constructor's one argument: the bytes in a symbol. */
const gf_field *read_field(PyObject *args);

bool borrow(PyObject *object, Py_buffer *view, const gf_field *field, int use, const char *name);
/* To be followed by release_rows, also if it fails. */
bool borrow_rows(PyObject *object, borrowed_rows *held, const gf_field *field, int use,
                 const char *name);
void release_rows(borrowed_rows *held);
size_t longest(const borrowed_rows *held);

bool overlap(const Py_buffer *a, const Py_buffer *b);
bool check_apart(const borrowed_rows *written, const borrowed_rows *read,
                 const Py_buffer *coefficients);
/* Raises ValueError. */
PyObject *refuse(const char *reason);
