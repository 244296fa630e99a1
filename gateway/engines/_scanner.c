/* The twin of _scanner.py, which says what each method gives. Tests hold the two to the same results.
 *
 * A bytes object always ends in a NUL past its length. No class of character here holds NUL, and text is
 * compared one character at a time, so every loop stops there at the latest. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

enum { DROP = 1, NOTE = 2, DECLINE = 4, MOST_FIELDS = 80 };
enum { NAME = 1, VALUE = 2, TARGET = 4, HOST = 8, ADDRESS = 16, DIGIT = 32, PHRASE = 64 };

static unsigned char classes[256], lowered[256];

typedef const unsigned char *Text;
typedef struct { Text start; Py_ssize_t size; } Span;
typedef struct { PyObject *name; Py_ssize_t size; int what, is_start; } Row;
/* `sizes` has, for each first letter, a bit for each size of name that may be in the table. */
typedef struct { PyObject_HEAD Row *rows; Py_ssize_t count; uint64_t sizes[32]; } Scanner;

static Text past(Text at, int class) {
    while (classes[*at] & class) at++;
    return at;
}

/* Past `word`, or NULL if it does not come next. */
static Text past_word(Text at, const char *word) {
    for (; *word; at++, word++)
        if (*at != (unsigned char)*word) return NULL;
    return at;
}

static int begins(Span text, const char *lower, Py_ssize_t size) {
    if (text.size < size) return 0;
    for (Py_ssize_t index = 0; index < size; index++)
        if (lowered[text.start[index]] != (unsigned char)lower[index]) return 0;
    return 1;
}

#define IS(text, lower) ((text).size == sizeof(lower) - 1 && begins(text, lower, sizeof(lower) - 1))

static int is_host(Span value) {
    Text at = value.start, end;
    if (*at == '[') {
        end = past(at + 1, ADDRESS);
        if (end == at + 1 || *end++ != ']') return 0;
    } else if ((end = past(at, HOST)) == at) {
        return 0;
    }
    if (*end == ':' && classes[end[1]] & DIGIT) end = past(end + 1, DIGIT);
    return end == value.start + value.size;
}

static const Row *row_of(const Scanner *self, Span name) {
    const Row *found = NULL;
    if (!(self->sizes[*name.start % 32] >> name.size % 64 & 1)) return NULL;
    for (const Row *row = self->rows; row < self->rows + self->count; row++) {
        if (row->is_start ? found != NULL : row->size != name.size) continue;
        if (!begins(name, PyBytes_AS_STRING(row->name), row->size)) continue;
        if (!row->is_start) return row;
        found = row;
    }
    return found;
}

static PyObject *bytes_of(Span text) { return PyBytes_FromStringAndSize((const char *)text.start, text.size); }

/* Takes over `item`, which may be NULL. */
static int put(PyObject *tuple, Py_ssize_t index, PyObject *item) {
    PyTuple_SET_ITEM(tuple, index, item);
    return item != NULL;
}

static PyObject *joined(const Span *lines, int count, Span length) {
    static const char label[] = "Content-Length: ";
    Py_ssize_t size = sizeof(label) - 1 + length.size + 2;
    for (int index = 0; index < count; index++) size += lines[index].size;
    PyObject *result = PyBytes_FromStringAndSize(NULL, size);
    if (!result) return NULL;
    char *to = PyBytes_AS_STRING(result);
    for (int index = 0; index < count; to += lines[index++].size) memcpy(to, lines[index].start, lines[index].size);
    memcpy(to, label, sizeof(label) - 1);
    memcpy(to + sizeof(label) - 1, length.start, length.size + 2); /* with its line end */
    return result;
}

static PyObject *listed(const Row **rows, const Span *values, int count) {
    PyObject *list = PyList_New(count);
    for (int index = 0; list && index < count; index++) {
        PyObject *pair = PyTuple_New(2);
        PyList_SET_ITEM(list, index, pair);
        if (!pair || !put(pair, 0, Py_NewRef(rows[index]->name)) || !put(pair, 1, bytes_of(values[index])))
            Py_CLEAR(list);
    }
    return list;
}

/* `at` is the end of the first line. A status of 0 means a request, whose `first` is its target. */
static PyObject *rest(const Scanner *self, PyObject *data, Text at, int status, Span first) {
    Span kept[MOST_FIELDS], values[MOST_FIELDS], length = {NULL, 0};
    const Row *noted[MOST_FIELDS];
    int kept_count = 0, noted_count = 0, hosts = 0;
    if (!(at = past_word(at, "\r\n"))) Py_RETURN_NONE;
    for (int fields = 0; *at != '\r'; fields++) {
        Span name = {at, past(at, NAME) - at}, value;
        if (fields == MOST_FIELDS || !name.size || !(at = past_word(at + name.size, ": "))) Py_RETURN_NONE;
        value = (Span){at, past(at, VALUE) - at};
        if (!value.size || *at == ' ' || at[value.size - 1] == ' ') Py_RETURN_NONE;
        if (!(at = past_word(at + value.size, "\r\n"))) Py_RETURN_NONE;
        if (IS(name, "content-length")) {
            if (length.size || value.size > 5 || *value.start == '0') Py_RETURN_NONE;
            if (past(value.start, DIGIT) != value.start + value.size) Py_RETURN_NONE;
            length = value;
            continue;
        }
        if (IS(name, "connection") && !IS(value, "keep-alive")) Py_RETURN_NONE;
        if (!status && IS(name, "host") && (hosts++ || !is_host(value))) Py_RETURN_NONE;
        const Row *row = row_of(self, name);
        int what = row ? row->what : 0;
        if (what & DECLINE) Py_RETURN_NONE;
        if (what & NOTE) noted[noted_count] = row, values[noted_count++] = value;
        if (!(what & DROP)) kept[kept_count++] = (Span){name.start, at - name.start};
    }
    if (!(at = past_word(at, "\r\n")) || !length.size || (!status && !hosts)) Py_RETURN_NONE;
    Span body = {at, (Text)PyBytes_AS_STRING(data) + PyBytes_GET_SIZE(data) - at};
    Py_ssize_t declared = 0;
    for (Py_ssize_t index = 0; index < length.size; index++) declared = 10 * declared + length.start[index] - '0';
    if (body.size > declared) Py_RETURN_NONE;

    int from = status ? 1 : 0;
    PyObject *result = PyTuple_New(from + 5);
    if (result && (!status || put(result, 0, PyLong_FromLong(status))) && put(result, from, bytes_of(first))
        && put(result, from + 1, joined(kept, kept_count, length))
        && put(result, from + 2, listed(noted, values, noted_count)) && put(result, from + 3, bytes_of(body))
        && put(result, from + 4, PyLong_FromSsize_t(declared - body.size)))
        return result;
    Py_XDECREF(result);
    return NULL;
}

static PyObject *request(PyObject *self, PyObject *data) {
    Text start = (Text)PyBytes_AsString(data), at, end;
    if (!start) return NULL;
    if (!(at = past_word(start, "POST ")) || *at != '/') Py_RETURN_NONE;
    Span target = {at, past(at, TARGET) - at};
    if (!(end = past_word(at + target.size, " HTTP/1.1"))) Py_RETURN_NONE;
    return rest((Scanner *)self, data, end, 0, target);
}

static PyObject *answer(PyObject *self, PyObject *data) {
    Text start = (Text)PyBytes_AsString(data), at;
    if (!start) return NULL;
    if (!(at = past_word(start, "HTTP/1.1 ")) || *at < '2' || *at > '5') Py_RETURN_NONE;
    if (past(at, DIGIT) != at + 3 || at[3] != ' ' || at[4] == ' ') Py_RETURN_NONE;
    Text end = past(at + 4, PHRASE);
    int status = 100 * (at[0] - '0') + 10 * (at[1] - '0') + at[2] - '0';
    return rest((Scanner *)self, data, end, status, (Span){start, end - start});
}

static void scanner_free(PyObject *object) {
    Scanner *self = (Scanner *)object;
    for (Py_ssize_t index = 0; index < self->count; index++) Py_DECREF(self->rows[index].name);
    PyMem_Free(self->rows);
    Py_TYPE(object)->tp_free(object);
}

static PyObject *scanner_new(PyTypeObject *type, PyObject *arguments, PyObject *named) {
    PyObject *table, *items, *name;
    if (!PyArg_ParseTuple(arguments, "O", &table) || !(items = PyMapping_Items(table))) return NULL;
    Scanner *self = (Scanner *)type->tp_alloc(type, 0);
    if (self && !(self->rows = PyMem_New(Row, PyList_GET_SIZE(items) + 1))) {
        Py_CLEAR(self);
        PyErr_NoMemory();
    }
    while (self && self->count < PyList_GET_SIZE(items)) {
        int what;
        if (!PyArg_ParseTuple(PyList_GET_ITEM(items, self->count), "Si", &name, &what)) {
            Py_CLEAR(self);
            break;
        }
        Py_ssize_t size = PyBytes_GET_SIZE(name);
        int is_start = size && PyBytes_AS_STRING(name)[size - 1] == '*';
        self->rows[self->count++] = (Row){Py_NewRef(name), size - is_start, what, is_start};
        self->sizes[(unsigned char)*PyBytes_AS_STRING(name) % 32] |= is_start ? UINT64_MAX : (uint64_t)1 << size % 64;
    }
    Py_DECREF(items);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {{"request", request, METH_O, NULL}, {"answer", answer, METH_O, NULL}, {NULL}};

static PyTypeObject scanner_type = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "gateway.engines._scanner.Scanner",
    .tp_basicsize = sizeof(Scanner),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = scanner_new,
    .tp_dealloc = scanner_free,
    .tp_methods = methods,
};

static void add_to(int class, const char *characters) {
    for (; *characters; characters++) classes[(unsigned char)*characters] |= class;
}

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_scanner", .m_size = -1};

PyMODINIT_FUNC PyInit__scanner(void) {
    for (int each = 0; each < 256; each++) {
        lowered[each] = each >= 'A' && each <= 'Z' ? each + 'a' - 'A' : each;
        classes[each] = each >= ' ' && each <= '~' ? VALUE : 0;
        if (lowered[each] >= 'a' && lowered[each] <= 'z') classes[each] |= NAME | TARGET | HOST | PHRASE;
    }
    add_to(NAME | TARGET | HOST | ADDRESS | DIGIT, "0123456789");
    add_to(NAME, "_-");
    add_to(TARGET, "/._~%?=&-");
    add_to(HOST, "._-");
    add_to(ADDRESS, "ABCDEFabcdef:");
    add_to(PHRASE, " ");
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddType(module, &scanner_type) || PyModule_AddIntMacro(module, DROP)
                   || PyModule_AddIntMacro(module, NOTE) || PyModule_AddIntMacro(module, DECLINE)))
        Py_CLEAR(module);
    return module;
}
