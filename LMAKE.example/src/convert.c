#include <stdio.h>
#include <string.h>

#include "number.h"
#include "units.h"

int main(int count, char **arguments) {
    double amount;
    if (count != 4 || !parse_number(arguments[1], &amount)) {
        fputs("usage: convert AMOUNT FROM TO\n", stderr);
        return 2;
    }
    const struct unit *from = find_unit(arguments[2]), *to = find_unit(arguments[3]);
    if (!from || !to || strcmp(from->measures, to->measures) != 0) {
        fprintf(stderr, "cannot convert %s to %s\n", arguments[2], arguments[3]);
        return 1;
    }
    printf("%g %s\n", amount * from->size / to->size, to->name);
    return 0;
}
