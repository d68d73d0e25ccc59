/* A Python extension in plain C: a penalised mean curve and its sandwich error at one time. */
#define PY_SSIZE_T_CLEAN
#include <vcfast_python.h>

enum { SIZE = 7 };

static vcf_status fit_trend(const vcf_data *data, double penalty, double time, double *found_out)
{
    const double knots[] = {0.25, 0.5, 0.75};
    vcf_spline spline = {.size = sizeof spline,
                         .end = 1,
                         .degree = 3,
                         .n_knots = 3,
                         .knots = knots,
                         .penalty = penalty};
    double covariance[SIZE * SIZE] = {0};
    vcf_sums *sums = NULL;
    vcf_fit *fit = NULL;
    vcf_status status = vcf_sums_create(1, &spline, &sums);
    if (status == VCF_OK)
        status = vcf_sums_add(sums, data, NULL);
    if (status == VCF_OK)
        status = vcf_fit_solve(sums, &fit);
    if (status == VCF_OK)
        status = vcf_fit_sandwich(fit, data, NULL, covariance, NULL, NULL);
    if (status == VCF_OK)
        status = vcf_fit_curves(fit, 0, 1, &time, covariance, &found_out[0], &found_out[1]);
    vcf_fit_destroy(fit);
    vcf_sums_destroy(sums);
    return status;
}

/* at(starts, t, y, penalty, time), where the first three are contiguous int64 and float64. */
static PyObject *at(PyObject *module, PyObject *arguments)
{
    (void)module;
    Py_buffer starts, t, y;
    double penalty, time, found[2];
    if (!PyArg_ParseTuple(arguments, "y*y*y*dd", &starts, &t, &y, &penalty, &time))
        return NULL;
    const double *intercept[] = {NULL};
    vcf_data data = {.size = sizeof data,
                     .n_subjects = starts.len / 8 - 1,
                     .starts = starts.buf,
                     .n_terms = 1,
                     .covariates = intercept,
                     .time = t.buf,
                     .response = y.buf,
                     .divide_by_visits = 1};
    vcf_status status = VCF_INVALID_ARGUMENT;
    if (data.n_subjects > 0 && t.len == y.len && data.starts[data.n_subjects] == t.len / 8) {
        PyThreadState *released = PyEval_SaveThread();
        status = fit_trend(&data, penalty, time, found);
        PyEval_RestoreThread(released);
    }
    PyBuffer_Release(&starts);
    PyBuffer_Release(&t);
    PyBuffer_Release(&y);
    if (status != VCF_OK)
        return PyErr_Format(PyExc_ValueError, "%s", vcf_status_message(status));
    return Py_BuildValue("dd", found[0], found[1]);
}

static PyMethodDef methods[] = {{"at", at, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "trend", .m_methods = methods};

PyMODINIT_FUNC PyInit_trend(void) { return vcf_import() < 0 ? NULL : PyModule_Create(&definition); }
