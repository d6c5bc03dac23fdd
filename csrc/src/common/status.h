/* The text of each status. core.c includes it, and so does an export that needs no more of that. */
#ifndef PSI_STATUS_H
#define PSI_STATUS_H

#include "pysysid/core.h"

PSI_API const char *psi_status_message(psi_status status)
{
    switch (status) {
    case PSI_OK: return "success";
    case PSI_BAD_ARGUMENT: return "a size, option or pointer is out of range";
    case PSI_BAD_INPUT: return "the data are not finite";
    case PSI_INDEFINITE: return "a covariance is not positive semidefinite";
    case PSI_SINGULAR: return "the data contradict an exact model or do not determine a result";
    case PSI_DIVERGED: return "the estimate or its covariance is no longer finite";
    case PSI_CALLBACK: return "a model function failed";
    }
    return "unknown status";
}

#endif
