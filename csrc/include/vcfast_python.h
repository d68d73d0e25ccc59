/* vcfast.h for a Python extension, which links to nothing: its calls go to the installed vcfast.
 *
 * Call vcf_import() as the module loads, once for each source file that includes this header. Until
 * then every call returns VCF_NOT_IMPORTED. No call but vcf_import() needs the GIL. */
#ifndef VCFAST_PYTHON_H
#define VCFAST_PYTHON_H

#include <Python.h>

#include "vcfast.h"

#define VCF_CAPSULE_NAME "vcfast.capi.TABLE"

/* Later versions only add to its end. */
typedef struct vcf_table {
    int version;
    const char *(*status_message)(vcf_status);
    vcf_status (*spline_evaluate)(const vcf_spline *, int, int64_t, const double *, int64_t *,
                                  double *);
    vcf_status (*sums_create)(int64_t, const vcf_spline *, vcf_sums **);
    vcf_status (*sums_add)(vcf_sums *, const vcf_data *, const vcf_options *);
    vcf_status (*sums_merge)(vcf_sums *, const vcf_sums *);
    vcf_status (*sums_storage)(vcf_sums *, double **, int64_t *);
    vcf_status (*sums_equations)(const vcf_sums *, double *, double *);
    void (*sums_destroy)(vcf_sums *);
    vcf_status (*fit_solve)(const vcf_sums *, vcf_fit **);
    vcf_status (*fit_coefficients)(const vcf_fit *, double *);
    vcf_status (*fit_sandwich)(const vcf_fit *, const vcf_data *, const vcf_options *, double *,
                               double *, double *);
    vcf_status (*fit_leave_out)(const vcf_fit *, const vcf_data *, const vcf_options *, double *,
                                double *, double *);
    vcf_status (*fit_curves)(const vcf_fit *, int, int64_t, const double *, const double *,
                             double *, double *);
    void (*fit_destroy)(vcf_fit *);
    vcf_status (*local_create)(const vcf_data *, vcf_window, int, const vcf_options *,
                               vcf_local **);
    vcf_status (*local_curves)(const vcf_local *, double, int64_t, const double *,
                               const vcf_options *, double *);
    vcf_status (*local_residuals)(const vcf_local *, double, int, const vcf_options *, double *);
    void (*local_destroy)(vcf_local *);
    /* Since version 2: */
    vcf_status (*choice_create)(const vcf_data *, const vcf_smoothing *, const vcf_options *,
                                vcf_choice **);
    vcf_status (*choice_spline)(const vcf_choice *, int64_t, vcf_spline *);
    void (*choice_destroy)(vcf_choice *);
} vcf_table;

#ifndef VCF_PROVIDES_TABLE

static const vcf_table *vcf_imported;

/* Returns 0, or -1 with an exception set. */
static inline int vcf_import(void)
{
    PyObject *module = PyImport_ImportModule("vcfast.capi");
    PyObject *capsule = module ? PyObject_GetAttrString(module, "TABLE") : NULL;
    const vcf_table *table =
        capsule ? (const vcf_table *)PyCapsule_GetPointer(capsule, VCF_CAPSULE_NAME) : NULL;
    Py_XDECREF(capsule);
    Py_XDECREF(module);
    if (!table)
        return -1;
    if (table->version < VCF_API_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "This module was built for version %d of vcfast's C interface, but the "
                     "installed vcfast has version %d. Upgrade vcfast, or rebuild the module.",
                     VCF_API_VERSION, table->version);
        return -1;
    }
    vcf_imported = table;
    return 0;
}

#define VCF_CALL(name, ...) (vcf_imported ? vcf_imported->name(__VA_ARGS__) : VCF_NOT_IMPORTED)
#define VCF_DESTROY(name, handle) (vcf_imported ? vcf_imported->name(handle) : (void)0)

#define vcf_api_version() (vcf_imported ? vcf_imported->version : 0)
#define vcf_status_message(status) \
    (vcf_imported ? vcf_imported->status_message(status) : "vcf_import() has not been called.")
#define vcf_spline_evaluate(...) VCF_CALL(spline_evaluate, __VA_ARGS__)
#define vcf_sums_create(...) VCF_CALL(sums_create, __VA_ARGS__)
#define vcf_sums_add(...) VCF_CALL(sums_add, __VA_ARGS__)
#define vcf_sums_merge(...) VCF_CALL(sums_merge, __VA_ARGS__)
#define vcf_sums_storage(...) VCF_CALL(sums_storage, __VA_ARGS__)
#define vcf_sums_equations(...) VCF_CALL(sums_equations, __VA_ARGS__)
#define vcf_sums_destroy(sums) VCF_DESTROY(sums_destroy, sums)
#define vcf_fit_solve(...) VCF_CALL(fit_solve, __VA_ARGS__)
#define vcf_fit_coefficients(...) VCF_CALL(fit_coefficients, __VA_ARGS__)
#define vcf_fit_sandwich(...) VCF_CALL(fit_sandwich, __VA_ARGS__)
#define vcf_fit_leave_out(...) VCF_CALL(fit_leave_out, __VA_ARGS__)
#define vcf_fit_curves(...) VCF_CALL(fit_curves, __VA_ARGS__)
#define vcf_fit_destroy(fit) VCF_DESTROY(fit_destroy, fit)
#define vcf_local_create(...) VCF_CALL(local_create, __VA_ARGS__)
#define vcf_local_curves(...) VCF_CALL(local_curves, __VA_ARGS__)
#define vcf_local_residuals(...) VCF_CALL(local_residuals, __VA_ARGS__)
#define vcf_local_destroy(local) VCF_DESTROY(local_destroy, local)
#define vcf_choice_create(...) VCF_CALL(choice_create, __VA_ARGS__)
#define vcf_choice_spline(...) VCF_CALL(choice_spline, __VA_ARGS__)
#define vcf_choice_destroy(choice) VCF_DESTROY(choice_destroy, choice)

#endif
#endif
