function __lmake_complete
    lmake --complete-line=(commandline --current-process --cut-at-cursor | string collect) 2>/dev/null |
        string split0 | string match --invert --regex '[\t\n]'
end

for command in COMMANDS
    complete --erase --command $command
    complete --command $command --no-files --arguments '(__lmake_complete)'
end
