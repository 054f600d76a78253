#pragma once

struct unit {
    const char *name;
    const char *measures;
    double size;
};

/* NULL if there is no such unit. */
const struct unit *find_unit(const char *name);
