/* The car behind the FMI layer: the hooks that fmi/instance.c asks for. fmu_src/car/model.py does the rest. */
#include "car_equations.h"
#include "car_numbers.h"

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define BUFFER_OF(array) {array, COUNT_OF(array)}

typedef struct {
    double own[CAR_OWN_SIZE];
    double run[CAR_RUN_SIZE];
    double pack[CAR_PACK_SIZE];
    double order[CAR_ORDER_SIZE];
    double row[CAR_ROW_SIZE];
    double load[CAR_LOAD_SIZE];
    double input[REFERENCE_COUNT]; /* each input's last value that was a number */
} model_state;
typedef int model_link;

static model_link model_open(void) { return 0; }

INLINE Memory_t memory_of(model_state *state)
{
    const Memory_t memory = {
        BUFFER_OF(state->own),   BUFFER_OF(state->run), BUFFER_OF(state->pack),
        BUFFER_OF(state->order), BUFFER_OF(state->row), BUFFER_OF(state->load),
    };

    return memory;
}

RARE const char *model_initialise(model_state *state, model_link link, double *value)
{
    (void)link;
    clear_bytes(state, sizeof *state);
    for (size_t i = 0; i < COUNT_OF(car_ranges); i++) {
        const double *range = car_ranges[i].range;
        const double given = value[car_ranges[i].port];

        /* Some hosts write a start value back by way of single precision. */
        if (!in_range(given, range[0], range[1], range[2]) && given != (double)(float)range[2]) {
            return car_ranges[i].rule;
        }
    }

    const Vehicle_t car = read_vehicle(value);
    const Setting_t setting = read_setting(value);
    const Memory_t memory = memory_of(state);
    const long long problem = entry_start(&car, &car_design, &setting, &memory, car_draws, CAR_SERIES);

    write_outputs(value, state->row);
    return problem < 0 ? NULL : car_problems[problem];
}

static void model_step(model_state *state, model_link link, double *value, double step_s)
{
    (void)link;
    for (size_t i = 0; i < COUNT_OF(car_inputs); i++) {
        const double given = value[car_inputs[i]];

        if (is_finite(given) || given > 0 || given < 0) {
            state->input[car_inputs[i]] = given;
        }
    }

    const Vehicle_t car = read_vehicle(value);
    const Setting_t setting = read_setting(value);
    const Inputs_t inputs = read_inputs(state->input);
    const Memory_t memory = memory_of(state);
    const long long end_reason = entry_step(&car, &car_design, &setting, &memory, &inputs, step_s);

    write_outputs(value, state->row);
    value[PORT_END_REASON] = (double)end_reason;
    if (end_reason) {
        value[PORT_CURRENT] = value[PORT_POWER] = value[PORT_MOTOR_LOAD] = value[PORT_SPEED] = 0;
    }
}

#include "plain_model.h"
