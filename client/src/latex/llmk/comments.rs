//! The magic comments of a source: a TOML field, else TeXShop directives, else a shebang.

use bstr::{BString, ByteSlice, ByteVec};

use super::configuration::Configuration;
use super::messages::{Cause, Fault, Messages};
use super::toml::Text;
use crate::escape::printable;

pub fn configuration(file: &[u8], content: &[u8], messages: &Messages) -> Result<Configuration, Fault> {
    let mut configuration = Configuration::defaults()?;
    if let Some(field) = field(file, content)? {
        return configuration.updated(&field, messages);
    }
    let directive = |tools: &[&str]| content.lines().find_map(|line| texshop_command(line, tools));
    let (latex, bibtex) = match (directive(&["TEX", "TeX"]), directive(&["BIB"])) {
        (None, None) => (shebang_command(content), None),
        commands => commands,
    };
    if latex.or(bibtex).is_none() {
        messages.warning(format!(
            "Neither TOML field nor magic comment is found in \"{}\"; using default config",
            printable(file)
        ));
    }
    latex.into_iter().for_each(|command| configuration.set_command("latex", command));
    bibtex.into_iter().for_each(|command| configuration.set_command("bibtex", command));
    Ok(configuration)
}

fn comment(line: &[u8]) -> Option<&[u8]> {
    line.trim_ascii().strip_prefix(b"%").map(<[u8]>::trim_ascii)
}

fn is_fence(line: &[u8]) -> bool {
    comment(line).is_some_and(|text| text.len() >= 3 && text.iter().all(|&byte| byte == b'+'))
}

fn field<'a>(file: &'a [u8], content: &[u8]) -> Result<Option<Text<'a>>, Fault> {
    let mut lines = content.lines();
    let Some(opening) = lines.position(is_fence) else { return Ok(None) };
    let mut field = Text { file, first_line: opening + 2, bytes: BString::default() };
    for (index, line) in lines.take_while(|line| !is_fence(line)).enumerate() {
        let Some(text) = comment(line) else {
            let stray = Text { file, first_line: field.first_line + index, bytes: line.into() };
            return Err(stray.fault(Cause::General, 0, "Encounter invalid line in TOML field".into()));
        };
        field.bytes.push_str([text, b"\n"].concat());
    }
    Ok(Some(field))
}

/// As in `% !TEX TS-program = xelatex`.
fn texshop_command<'a>(line: &'a [u8], tools: &[&str]) -> Option<&'a [u8]> {
    let (key, command) = comment(line)?.strip_prefix(b"!")?.split_once_str("=")?;
    let [tool, b"program" | b"TS-program"] = key.fields_with(char::is_whitespace).collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let is_wanted = tools.iter().any(|wanted| wanted.as_bytes() == tool);
    Some(command.trim_ascii()).filter(|command| is_wanted && !command.is_empty())
}

fn shebang_command(content: &[u8]) -> Option<&[u8]> {
    let command = content.lines().next()?.trim_ascii().strip_prefix(b"%#!")?.trim_ascii();
    Some(command).filter(|command| !command.is_empty())
}
