//! Text from outside, made safe to show to a person.

/// Whether a character acts on a terminal, or changes the order in which the text around it is shown.
fn is_active(char: char) -> bool {
    char.is_control()
        || matches!(char, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The first `limit` characters, with control characters written as escapes.
pub(crate) fn plain_text(text: &str, limit: usize) -> String {
    if text.len() <= limit && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        return text.into();
    }
    let (mut plain, mut chars) = (String::new(), text.chars());
    for char in chars.by_ref().take(limit) {
        if is_active(char) { plain.extend(char.escape_default()) } else { plain.push(char) }
    }
    plain.extend(chars.next().map(|_| '…'));
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_become_visible_and_long_text_is_cut() {
        assert_eq!(plain_text("é\x1b[2J\n\u{202e}gpj", 20), r"é\u{1b}[2J\n\u{202e}gpj");
        assert_eq!([plain_text("ééé", 2), plain_text("ééé", 3), plain_text("abc", 2)], ["éé…", "ééé", "ab…"]);
    }
}
