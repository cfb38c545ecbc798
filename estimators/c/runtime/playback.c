/* Runs a model over the rows of a log, for socfmu/estimators/playback.py. */
#include "dispatch.c"

#if defined _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

/* The columns of a row, and of its results. */
enum { IN_STEP, IN_SIGNALS, IN_LABEL = IN_SIGNALS + SIGNAL_COUNT, IN_ASLEEP, IN_COUNT };
enum { OUT_SOC, OUT_STATUS, OUT_STD, OUT_OFFSET, OUT_CAPACITY, OUT_SOH, OUT_RESISTANCE, OUT_ENERGY, OUT_DISCHARGE,
       OUT_CHARGE, OUT_COUNT };

EXPORTED size_t state_size(void) { return sizeof(runtime); }

/* given holds the parameters in the order of default_parameters in parameters.py. */
EXPORTED void start(runtime *self, const double *given)
{
    const runtime_parameters parameters = {
        .initial_soc = given[0],
        .cells_series = (int)given[1],
        .cells_parallel = (int)given[2],
        .capacity_ah = given[3],
        .discharge_positive = given[4] != 0,
        .power_horizon_s = given[5],
        .cell_voltage_min_v = given[6],
        .cell_voltage_max_v = given[7],
        .initial_soh = given[8],
        .initial_resistance_factor = given[9],
        .initial_current_offset_a = given[10],
    };
    runtime_init(self, &parameters);
}

EXPORTED void play(runtime *self, const double (*rows)[IN_COUNT], double (*results)[OUT_COUNT], int count,
                   int with_capability)
{
    step_function *const step = fastest_step();

    for (int k = 0; k < count; k++) {
        double *result = results[k];
        capability pack = {0, 0, 0};
        runtime_inputs in;
        runtime_outputs out;

        for (int i = 0; i < SIGNAL_COUNT; i++)
            in.signal[i] = rows[k][IN_SIGNALS + i];
        in.soc_reference = rows[k][IN_LABEL];
        in.soc_reference_valid = in.soc_reference == in.soc_reference; /* not NaN */
        in.asleep = rows[k][IN_ASLEEP] != 0;
        step(self, &in, rows[k][IN_STEP]);
        out = runtime_output(self);
        if (with_capability)
            pack = runtime_capability(self);
        result[OUT_SOC] = out.soc;
        result[OUT_STATUS] = out.status;
        result[OUT_STD] = out.soc_std;
        result[OUT_OFFSET] = out.current_offset_a;
        result[OUT_CAPACITY] = out.capacity_ah;
        result[OUT_SOH] = out.soh;
        result[OUT_RESISTANCE] = out.resistance_factor;
        result[OUT_ENERGY] = pack.energy_wh;
        result[OUT_DISCHARGE] = pack.discharge_power_w;
        result[OUT_CHARGE] = pack.charge_power_w;
    }
}
