#include "roesser_internal.h"

#if PSI_HAVE_BASELINE
#include "roesser_kernels.h"

PSI_PRIVATE psi_status psi_roesser_run_baseline(psi_roesser *model, const roesser_block *block)
{
    return roesser_run(model, block);
}
#endif
