#pragma once

#include <stdbool.h>

/* False unless the whole of `text` is a number. */
bool parse_number(const char *text, double *number);
