/* The coefficients in order of time, where a row's entries lie in a few unbroken stretches. */
#pragma once

#include <stdint.h>

/* A matrix is packed in panels of this many columns, whose rows are then adjacent. */
enum { VCF_PANEL_COLUMNS = 24 };

/* Entries `slot` onward of a row belong to the coefficients at `position` onward. Each stretch
 * starts at a whole quad of slots, and zeros fill its last. */
typedef struct {
    int position, slot, length;
} vcf_stretch;

typedef struct {
    int32_t *position_of; /* [coefficient] */
    int32_t *slots;       /* [span][quad][entry] */
    vcf_stretch *stretches;
    int *firsts;     /* [span + 1]: its first stretch */
    int *ends;       /* [span]: no row up to this span has an entry from this position on */
    int64_t n_slots; /* enough for any row */
} vcf_windows;
