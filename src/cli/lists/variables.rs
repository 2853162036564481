//! Compose's variables: `.env` files, and `${NAME}` in all its forms. No message quotes a value, which may be a secret.

use std::collections::HashMap;

const DEPTH_LIMIT: usize = 32;
/// A definition can repeat earlier ones, so lengths could otherwise double with every line.
const LENGTH_LIMIT: usize = 64 << 10;

pub(super) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

#[derive(Clone)]
pub(super) struct Variables<'a> {
    environment: Environment<'a>,
    /// What files have defined, or why that could not be worked out.
    defined: HashMap<String, Result<String, String>>,
}

fn name_length(text: &str) -> usize {
    let length =
        text.find(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').unwrap_or(text.len());
    if text.starts_with(|first: char| first.is_ascii_digit()) { 0 } else { length }
}

/// Splits the text after a `${` at its closing brace.
fn split_braces(text: &str) -> Option<(&str, &str)> {
    let mut depth = 0;
    let is_end = |letter| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        depth < 0
    };
    text.split_once(is_end)
}

/// Reads a quoted value up to its closing quote, which may be on a later line. Returns the rest too.
fn unquote(text: &str, quote: char) -> Option<(String, &str)> {
    let (mut value, mut letters) = (String::new(), text.char_indices());
    while let Some((at, letter)) = letters.next() {
        match letter {
            _ if letter == quote => return Some((value, &text[at + 1..])),
            '\\' => match (letters.next()?.1, quote) {
                (escaped, _) if escaped == quote => value.push(quote),
                ('n', '"') => value.push('\n'),
                ('r', '"') => value.push('\r'),
                ('t', '"') => value.push('\t'),
                ('\\', '"') => value.push('\\'),
                ('$', '"') => value.push_str("$$"),
                (other, _) => value.extend(['\\', other]),
            },
            _ => value.push(letter),
        }
    }
    None
}

impl<'a> Variables<'a> {
    pub(super) fn new(environment: Environment<'a>) -> Self {
        Self { environment, defined: HashMap::new() }
    }

    /// Merges two sets of variables. Where both define one, this set wins.
    pub(super) fn over(&self, mut others: Self) -> Self {
        others.defined.extend(self.defined.clone());
        others
    }

    /// Takes in the text of a `.env` file, and returns the numbers of the lines that it could not read. The environment
    /// beats it.
    pub(super) fn define(&mut self, text: &str) -> Vec<usize> {
        let (mut rest, mut number, mut unread) = (text, 1, Vec::new());
        while !rest.is_empty() {
            let (after, is_read) = self.define_next(rest);
            unread.extend((!is_read).then_some(number));
            number += rest[..rest.len() - after.len()].matches('\n').count();
            rest = after;
        }
        unread
    }

    /// Takes in the first definition. Returns what follows it, and whether it could be read.
    fn define_next<'t>(&mut self, text: &'t str) -> (&'t str, bool) {
        let end_of_line = |text: &'t str| text.split_once('\n').unwrap_or((text, ""));
        let text = text.trim_start_matches([' ', '\t']);
        let text = text.strip_prefix("export ").map_or(text, |rest| rest.trim_start_matches(' '));
        let (line, next) = end_of_line(text);
        let Some(at) = line.find(['=', ':']).filter(|_| !line.starts_with('#')) else {
            // A bare name takes its value from the environment, as every name does.
            return (next, line.starts_with('#') || name_length(line) == line.trim_end().len());
        };
        let (name, start) = (line[..at].trim_end(), text[at + 1..].trim_start_matches([' ', '\t']));
        let (value, next) = match start.chars().next().filter(|first| ['"', '\''].contains(first)) {
            Some(quote) => match unquote(&start[1..], quote) {
                Some((value, after)) if quote == '\'' => (Ok(value), end_of_line(after).1),
                Some((value, after)) => (self.expand(&value, &mut Vec::new()), end_of_line(after).1),
                None => (Err(format!("the value of {name:.60} lacks its closing quote")), next),
            },
            None => {
                let plain = &line[at + 1..];
                let comment = [" #", "\t#"].iter().filter_map(|mark| plain.find(mark)).min();
                (self.expand(plain[..comment.unwrap_or(plain.len())].trim(), &mut Vec::new()), next)
            }
        };
        self.defined.insert(name.into(), value);
        (next, !name.is_empty() && !name.contains(char::is_whitespace))
    }

    fn get(&self, name: &str) -> Result<Option<String>, String> {
        (self.environment)(name).map(Ok).or_else(|| self.defined.get(name).cloned()).transpose()
    }

    /// Fills in the variables. One that is not set and has no default counts as empty, and is added to `unset`.
    pub(super) fn expand(&self, text: &str, unset: &mut Vec<String>) -> Result<String, String> {
        self.expand_within(text, unset, 0)
    }

    fn expand_within(&self, mut text: &str, unset: &mut Vec<String>, depth: usize) -> Result<String, String> {
        let mut result = String::new();
        while let Some((before, after)) = text.split_once('$') {
            result.push_str(before);
            let inside;
            (inside, text) = match after.strip_prefix('{') {
                Some(after) => split_braces(after).ok_or("a `${` lacks its closing brace")?,
                None => after.split_at(name_length(after)),
            };
            if inside.is_empty() && !after.starts_with('{') {
                result.push('$');
                text = text.strip_prefix('$').unwrap_or(text);
            } else {
                result += &self.substitute(inside, unset, depth)?;
            }
            if result.len() > LENGTH_LIMIT || depth > DEPTH_LIMIT {
                return Err("its variables make it too long".into());
            }
        }
        Ok(result + text)
    }

    /// The value of what stands between the braces.
    fn substitute(&self, inside: &str, unset: &mut Vec<String>, depth: usize) -> Result<String, String> {
        let (name, rest) = inside.split_at(name_length(inside));
        let (value, operation) = (self.get(name)?, rest.strip_prefix(':').unwrap_or(rest));
        // With a colon, an empty value counts as none.
        let value = value.filter(|value| !value.is_empty() || !rest.starts_with(':'));
        let (operator, word) = operation.split_at_checked(1).unwrap_or(("", operation));
        match (operator, value) {
            _ if name.is_empty() => Err("a `${` is not followed by a variable's name".into()),
            ("", value) if rest.is_empty() => {
                unset.extend(value.is_none().then(|| name.into()));
                Ok(value.unwrap_or_default())
            }
            ("-" | "?", Some(value)) => Ok(value),
            ("-", None) | ("+", Some(_)) => self.expand_within(word, unset, depth + 1),
            ("+", None) => Ok(String::new()),
            ("?", None) => {
                Err(format!("the variable {name} is required: {word:.200}").trim_end_matches(": ").into())
            }
            _ => Err(format!("Compose has no such operation on the variable {name}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn environment(name: &str) -> Option<String> {
        [("SET", "x"), ("EMPTY", "")]
            .iter()
            .find(|(known, _)| *known == name)
            .map(|(_, value)| value.to_string())
    }

    #[test]
    fn every_form_of_the_specification_is_expanded() {
        let expand = |text| Variables::new(&environment).expand(text, &mut Vec::new());
        for (text, expected) in [
            ("$SET-${SET}y$SET_not.$", "x-xy.$"),
            ("$$SET $1 $$$SET", "$SET $1 $x"),
            ("${EMPTY:-a}${EMPTY-b}${NONE-c}${SET:-${NONE:?}}", "acx"),
            ("${EMPTY:+a}${EMPTY+b}${NONE+c}${SET:+d}", "bd"),
            ("${NONE:-${EMPTY:-a-$SET}}:${EMPTY?}${SET:?}", "a-x:x"),
        ] {
            assert_eq!(expand(text).as_deref(), Ok(expected), "{text}");
        }
        assert_eq!(
            expand("${EMPTY:?must be non-empty}").unwrap_err(),
            "the variable EMPTY is required: must be non-empty"
        );
        assert!(
            ["${SET", "${}", "${SET/a/b}", "${SET:}", "${SETé}", "${NONE?}"]
                .into_iter()
                .all(|text| expand(text).is_err())
        );
    }

    #[test]
    fn a_dotenv_file_is_read_as_compose_reads_it() {
        let text = "# a=1\n\nexport A = 1 # one\nB: a#b\nSET=ignored\nC='$A \\'q\\'' # c\nD=\"$A\\t\\$A\nF=no\"\nBARE\nnot a line\n\
                    E=${NONE:-$A}$SET\nG= # none\nH=\"open";
        let mut variables = Variables::new(&environment);
        assert_eq!(variables.define(text), [10]);
        let values = ["A", "B", "SET", "C", "D", "E", "F", "G"]
            .map(|name| variables.get(name).unwrap().unwrap_or("-".into()));
        assert_eq!(values, ["1", "a#b", "x", "$A 'q'", "1\t$A\nF=no", "1x", "-", ""]);
        assert!(variables.get("H").unwrap_err().contains("closing quote"));
    }
}
