#include "units.h"

#include <string.h>

static const struct unit units[] = {
#include "unit_table.h"
};

const struct unit *find_unit(const char *name) {
    for (size_t index = 0; index < sizeof units / sizeof *units; index++)
        if (strcmp(units[index].name, name) == 0) return &units[index];
    return NULL;
}
