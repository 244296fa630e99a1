/* The twin of _scanner.py, which says what each function gives. Tests hold the two to the same results.
 *
 * Each step takes a position and gives the one after what it matched, or NULL, which the next passes on.
 * A bytes object always ends in a NUL past its length, and no step but `text` matches NUL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

enum { LONGEST_OPENING = 1024, LONGEST_PREFIX = 17, LONGEST_GAP = 200, EUI64 = 23, LONGEST_SRV = 24 };
enum { CODE_WITHIN = 4096, LONGEST_CODE = 64 };

typedef const char *At;
typedef struct { At end, prefix; size_t prefix_size; } Body;

static At text(const Body *body, At at, const char *wanted, size_t size) {
    return at && (size_t)(body->end - at) >= size && !memcmp(at, wanted, size) ? at + size : NULL;
}

#define WORD(at, word) text(&body, at, word, sizeof(word) - 1)
#define TAG(at, bracket, name) WORD(text(&body, WORD(at, bracket), body.prefix, body.prefix_size), name ">")

static At gap(At at) {
    for (int count = 0; at && count < LONGEST_GAP; count++, at++)
        if (*at != ' ' && *at != '\t' && *at != '\r' && *at != '\n') break;
    return at;
}

static At digits(At at, int most, int dots_too) {
    At start = at;
    while (at && at - start < most && (Py_ISDIGIT(*at) || (dots_too && *at == '.'))) at++;
    return at == start ? NULL : at;
}

static At eui64(At at) {
    for (int pair = 0; at && pair < 8; pair++, at += 2)
        if ((pair && *at++ != '-') || !Py_ISXDIGIT(at[0]) || !Py_ISXDIGIT(at[1])) return NULL;
    return at;
}

static At srv_code(At at) {
    int dots = 0;
    for (at = digits(at, 4, 0); at && *at == '.' && dots < 4; dots++) at = digits(at + 1, 4, 0);
    return dots ? at : NULL;
}

/* Where `name` first comes before a '>'. */
static At first_tag(At start, At end, const char *name, Py_ssize_t size) {
    for (At at = start; (at = memchr(at, '>', end - at)); at++)
        if (at - start >= size && !memcmp(at - size, name, size)) return at - size;
    return NULL;
}

static PyObject *scan(PyObject *module, PyObject *data) {
    At start = PyBytes_AsString(data);
    if (!start) return NULL;
    Py_ssize_t size = PyBytes_GET_SIZE(data);
    At name = first_tag(start, start + Py_MIN(size, LONGEST_OPENING), "Header", 6);
    if (!name) Py_RETURN_NONE;
    Body body = {start + size, name, 0};
    for (; body.prefix > start && body.prefix[-1] != '<'; body.prefix--)
        if (++body.prefix_size > LONGEST_PREFIX) Py_RETURN_NONE;
    if (body.prefix == start) Py_RETURN_NONE;

    At id = TAG(gap(WORD(name, "Header>")), "<", "RequestID");
    At id_end = digits(WORD(eui64(WORD(eui64(id), ":")), ":"), 20, 0);
    At variant = TAG(gap(TAG(id_end, "</", "RequestID")), "<", "CommandVariant");
    if (!variant || *variant < '1' || *variant > '9') Py_RETURN_NONE;
    At reference = TAG(gap(TAG(variant + 1, "</", "CommandVariant")), "<", "ServiceReference");
    At srv = TAG(gap(TAG(digits(reference, 20, 1), "</", "ServiceReference")), "<", "ServiceReferenceVariant");
    At srv_end = srv_code(srv);
    if (!TAG(gap(TAG(srv_end, "</", "ServiceReferenceVariant")), "</", "Header")) Py_RETURN_NONE;

    char key[EUI64 + 1 + LONGEST_SRV];
    memcpy(key, id, EUI64);
    key[EUI64] = *variant;
    memcpy(key + EUI64 + 1, srv, srv_end - srv);
    At parts[] = {start, id, key};
    Py_ssize_t sizes[] = {name - start, id_end - id, EUI64 + 1 + (srv_end - srv)};
    PyObject *result = PyTuple_New(3);
    for (int index = 0; result && index < 3; index++) {
        PyObject *part = PyBytes_FromStringAndSize(parts[index], sizes[index]);
        PyTuple_SET_ITEM(result, index, part);
        if (!part) Py_CLEAR(result);
    }
    return result;
}

static PyObject *code_text(PyObject *module, PyObject *data) {
    At start = PyBytes_AsString(data);
    if (!start) return NULL;
    At end = start + Py_MIN(PyBytes_GET_SIZE(data), CODE_WITHIN), at = first_tag(start, end, "ResponseCode", 12);
    if (!at) Py_RETURN_NONE;
    at += sizeof("ResponseCode>") - 1;
    Py_ssize_t size = Py_MIN(end - at, LONGEST_CODE);
    At next = memchr(at, '<', size);
    return PyBytes_FromStringAndSize(at, next ? next - at : size);
}

static PyMethodDef methods[] = {{"scan", scan, METH_O, NULL}, {"code_text", code_text, METH_O, NULL}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_scanner", .m_methods = methods};

PyMODINIT_FUNC PyInit__scanner(void) { return PyModuleDef_Init(&definition); }
