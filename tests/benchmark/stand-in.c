/* A compiler that only pastes `#include "..."` and a linker that only joins files, so that a build
   costs little but what the build system adds. It takes gcc's -c, -o, -MMD and -MF. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static FILE *output, *depfile;

static FILE *open_or_die(const char *name, const char *mode) {
    FILE *file = fopen(name, mode);
    if (!file) {
        perror(name);
        exit(1);
    }
    return file;
}

static void paste(const char *name) {
    FILE *input = open_or_die(name, "r");
    const char *slash = strrchr(name, '/');
    int directory_length = slash ? slash + 1 - name : 0;
    char line[1024], included[256], path[1024];
    if (depfile) fprintf(depfile, " %s", name);
    while (fgets(line, sizeof line, input)) {
        if (line[0] == '#' && sscanf(line, "#include \"%255[^\"]", included) == 1) {
            snprintf(path, sizeof path, "%.*s%s", directory_length, name, included);
            paste(path);
        } else {
            fputs(line, output);
        }
    }
    fclose(input);
}

int main(int count, char **arguments) {
    const char *target = NULL;
    int next = 1;
    for (; next + 1 < count && arguments[next][0] == '-'; next++) {
        if (!strcmp(arguments[next], "-o")) target = arguments[++next];
        else if (!strcmp(arguments[next], "-MF")) depfile = open_or_die(arguments[++next], "w");
    }
    if (!target) {
        fputs("usage: stand-in [-c] [-MMD -MF DEPFILE] -o OUTPUT INPUT...\n", stderr);
        return 2;
    }
    output = open_or_die(target, "w");
    if (depfile) fprintf(depfile, "%s:", target);
    for (; next < count; next++) paste(arguments[next]);
    if (depfile && (fputc('\n', depfile) == EOF || fclose(depfile))) return 1;
    return fclose(output) != 0;
}
