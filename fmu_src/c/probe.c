/* Calls all of the controller export, named "model", as firmware would: to measure its error and its size. */
#include "model.h"

enum { STEP, CURRENT, VOLTAGE, TEMPERATURE, POWER, MOTOR_LOAD, SPEED, LABEL, ASLEEP, COLUMNS };

/* With saved, which has room for a state, it also goes through a power cycle and a calibration at the end. */
#if defined _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
void replay(const model_soc_real (*rows)[COLUMNS], int count, model_soc_real *soc, void *saved)
{
    const model_soc_parameters parameters = model_soc_defaults();
    model_soc_outputs outputs = {0, 0, 0, 0, 0};
    model_soc_capability capability;
    model_soc_health health;

    model_soc_init(0, &parameters);
    for (int k = 0; k < count; k++) {
        const model_soc_real *row = rows[k];
        const model_soc_inputs inputs
            = {row[CURRENT], row[VOLTAGE], row[TEMPERATURE], row[POWER], row[MOTOR_LOAD], row[SPEED], 0, 0};

        if (row[ASLEEP] != 0)
            model_soc_asleep(0, row[STEP]);
        else
            model_soc_step(0, &inputs, row[STEP], &outputs);
        soc[k] = outputs.soc;
    }
    model_soc_get_health(0, &health);
    model_soc_get_capability(0, &capability);
    if (saved && !model_soc_save(0, saved, model_soc_saved_size())) {
        model_soc_restore(0, saved, model_soc_saved_size());
        model_soc_calibrate(0, saved, model_soc_saved_size());
    }
}
