//! Sorted tag lists and their pages.

use bytes::Bytes;

use super::name::Tag;

/// Which part of a sorted listing a client asked for.
#[derive(Clone, Debug)]
pub(crate) struct Page {
    /// The page starts with the first item that sorts after this.
    pub(crate) after: String,
    pub(crate) limit: usize,
}

/// Sorted tags, one to a line. Stored and searched in this form, so a page never parses the rest.
pub(crate) struct TagList(pub(crate) Bytes);

impl TagList {
    pub(crate) fn new(mut tags: Vec<Tag>) -> Self {
        tags.sort_unstable();
        tags.dedup();
        Self(tags.iter().flat_map(|tag| [tag.as_str(), "\n"]).collect::<String>().into())
    }

    pub(crate) fn page(&self, page: &Page) -> Vec<String> {
        let text = &self.0[..];
        // A binary search in which both bounds stay at the start of a line.
        let (mut low, mut high) = (0, text.len());
        while low < high {
            let start = memchr::memrchr(b'\n', &text[low..low.midpoint(high)]).map_or(low, |at| low + at + 1);
            let end = memchr::memchr(b'\n', &text[start..]).map_or(text.len(), |at| start + at);
            if &text[start..end] <= page.after.as_bytes() {
                low = text.len().min(end + 1);
            } else {
                high = start;
            }
        }
        let lines = text[low..].split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
        lines.take(page.limit).map(|line| String::from_utf8_lossy(line).into_owned()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_equals_a_filter_over_the_sorted_tags() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (count, limit) = (random.usize(..30), random.usize(..10));
            let mut word =
                |least| (0..random.usize(least..4)).map(|_| random.char('a'..='d')).collect::<String>();
            let tags: std::collections::BTreeSet<String> = (0..count).map(|_| word(1)).collect();
            let page = Page { after: word(0), limit };
            let expected: Vec<_> =
                tags.iter().filter(|tag| **tag > page.after).take(limit).cloned().collect();
            let list = TagList::new(tags.iter().rev().map(|tag| tag.parse().unwrap()).collect());
            assert_eq!(list.page(&page), expected);
        }
    }
}
