//! Writes a project as a manifest.

use super::project::{Depfile, File, Kind, Link, Project, output_name, side_name, source_name};
use crate::harness::Repo;
use crate::model::flow::{MODULUS, POISON, UNFINISHED};
use crate::model::hold;

pub const PLAN: &str = "../src/plan";
/// Beside the holds. While it exists, each job that passes its hold fails.
pub const OUTAGE: &str = "hold/outage";
pub const LIBRARY: &str = "../src/library.sh";

const HEAD: &str = "\
pool narrow
  depth = 1
rule run
  command = $script
  description = $out
";

/// The shell functions of the jobs.
pub fn library() -> String {
    format!(
        "take() {{ {{ read value rest < $1; }} 2> /dev/null || return 1\n\
           [ $value != {POISON} ] || exit 1; sum=$((3 * sum + value + 1))\n\
           case $1 in .ninja_*) ;; *) taken=\"$taken $1\";; esac; }}\n\
         odd() {{ read value rest < $1; [ $((value % 2)) = 1 ]; }}\n\
         put() {{ echo $(($2 % {MODULUS})) > $1; }}\n\
         update() {{ value=; [ ! -e $1 ] || read value < $1; [ \"$value\" = $(($2 % {MODULUS})) ] || put $1 $2; }}\n"
    )
}

fn script(project: &Project, repo: &Repo, index: usize) -> String {
    let (edge, output) = (&project.edges[index], output_name(index));
    let mut steps = vec![match edge.has_response_file {
        true => format!("read sum < {output}.rsp"),
        false => format!("sum={}", edge.salt),
    }];
    if edge.kind == Kind::Plain && index % 2 == 1 {
        steps.push(format!("echo {UNFINISHED} > {output}"));
    }
    for &(link, file) in &edge.inputs {
        steps.extend(project.opened(index, link, file).iter().map(|name| match link {
            Link::Forgotten { is_needed: false } => format!("take {name}"),
            Link::Sometimes(source) | Link::Scanned(source) => {
                format!("odd {} && take {name}", source_name(source))
            }
            _ => format!("take {name} || exit 1"),
        }));
    }
    steps.extend(edge.header.map(|it| format!("take ../src/first/h{it} || take ../src/second/h{it}")));
    steps.extend(edge.lists_headers.then(|| "for name in ../src/first/*; do sum=$((sum + 1)); done".into()));
    steps.extend(edge.writes_log.then(|| format!("echo {index} >> shared.log")));
    steps.push(format!("{}; [ ! -e {} ] || exit 1", hold::point(repo, index), repo.outside(OUTAGE)));
    let write = if edge.kind == Kind::Restat { "update" } else { "put" };
    steps.push(match edge.kind {
        Kind::Stamp { is_traced } => format!("put {} $sum; : > {output}", side_name(index, is_traced)),
        _ => format!("{write} {output} $sum"),
    });
    steps.extend(edge.has_second_output.then(|| format!("{write} {output}.more $((sum / {MODULUS}))")));
    steps.extend(edge.depfile.map(|_| format!("echo {output}: $taken > {output}.d")));
    steps.join("; ")
}

fn binding(script: &str) -> String {
    format!("  script = . {LIBRARY}; {}\n", script.replace('$', "$$"))
}

/// The edge that makes the dyndep file of another.
fn scanner(project: &Project, index: usize) -> String {
    let (edge, output) = (&project.edges[index], output_name(index));
    let (mut sources, mut scans, mut steps) = (String::new(), String::new(), String::new());
    for &(link, file) in &edge.inputs {
        let Link::Scanned(source) = link else { continue };
        sources += &format!(" {}", source_name(source));
        steps += &format!("odd {} && found=\"$found {}\"; ", source_name(source), project.name(link, file));
        if let File::SecondOutput(maker) = file
            && project.edges[maker].is_scanned()
        {
            scans += &format!(" scan{maker}");
        }
    }
    let second = if edge.has_second_output { format!(" | {output}.more") } else { String::new() };
    steps += &format!(
        "printf 'ninja_dyndep_version = 1\\nbuild {output}{second}: dyndep |%s\\n' \"$found\" > scan{index}"
    );
    format!("build scan{index}: run{sources} ||{scans}\n{}", binding(&steps))
}

fn statement(project: &Project, index: usize, is_for_ninja: bool) -> String {
    let (edge, output) = (&project.edges[index], output_name(index));
    let names = |is_wanted: &dyn Fn(Link, File) -> bool| -> String {
        let wanted = edge.inputs.iter().filter(|&&(link, file)| is_wanted(link, file));
        wanted.map(|&(link, file)| format!(" {}", project.name(link, file))).collect()
    };
    let explicit = names(&|link, _| link == Link::Explicit);
    let implicit = names(&|link, _| matches!(link, Link::Implicit | Link::Unopened));
    let mut order_only = names(&|link, file| match link {
        Link::Forgotten { .. } | Link::Sometimes(_) => {
            let is_read = project.is_active(link) && !project.opened(index, link, file).is_empty();
            is_for_ninja && file.maker().is_some() && is_read
        }
        Link::Scanned(_) => is_for_ninja && project.is_active(link),
        _ => link == Link::OrderOnly,
    });
    if edge.is_scanned() {
        order_only += &format!(" scan{index}");
    }
    let second = if edge.has_second_output && (is_for_ninja || !edge.is_scanned()) {
        format!(" | {output}.more")
    } else {
        "".into()
    };
    // Ninja is given the needed validations as goals.
    let validation = project.validation(index).filter(|_| !is_for_ninja);
    let validation = validation.map_or(String::new(), |other| format!(" |@ {}", output_name(other)));
    let rule = if edge.kind == Kind::Phony { "phony" } else { "run" };
    format!("build {output}{second}: {rule}{explicit} |{implicit} ||{order_only}{validation}\n")
}

/// For the real ninja, it also orders the built files that the jobs will read, and states what the
/// dyndep files will say, as some of those crash ninja 1.13.0.
pub fn manifest(project: &Project, repo: &Repo, is_for_ninja: bool) -> String {
    let mut text = HEAD.to_owned();
    if project.has_generator && !is_for_ninja {
        let copy = binding(&format!("cat {PLAN} > next.ninja; mv next.ninja build.ninja"));
        text += &format!("build build.ninja: run {PLAN}\n{copy}  generator = 1\n");
    }
    for (index, edge) in project.edges.iter().enumerate() {
        text += &statement(project, index, is_for_ninja);
        if edge.kind == Kind::Phony {
            continue;
        }
        let output = output_name(index);
        let bindings = [
            Some(binding(&script(project, repo, index))),
            (edge.kind == Kind::Restat).then(|| "  restat = 1\n".into()),
            edge.depfile.map(|_| format!("  depfile = {output}.d\n")),
            (edge.depfile == Some(Depfile::Gcc)).then(|| "  deps = gcc\n".into()),
            edge.has_response_file
                .then(|| format!("  rspfile = {output}.rsp\n  rspfile_content = {}\n", edge.salt)),
            edge.pool.map(|pool| format!("  pool = {pool}\n")),
            (edge.is_scanned() && !is_for_ninja).then(|| format!("  dyndep = scan{index}\n")),
            edge.is_scanned().then(|| scanner(project, index)),
        ];
        text.extend(bindings.into_iter().flatten());
    }
    let all: String = (0..project.edges.len()).map(|index| format!(" {}", output_name(index))).collect();
    text + &format!("build all: phony{all}\ndefault all\n")
}
