//! Interleaved rounds, their medians, and targets.

pub fn rounds<const SUBJECTS: usize, const FIGURES: usize>(
    names: [&str; SUBJECTS],
    units: [&str; FIGURES],
    measure: impl FnMut(usize) -> [f64; FIGURES],
) -> [[f64; FIGURES]; SUBJECTS] {
    rounds_of(5, names, units, measure)
}

/// Measures each named subject once in every round, so that drift hits them all alike. Prints the
/// median and the spread of each figure, and returns the medians by subject.
pub fn rounds_of<const SUBJECTS: usize, const FIGURES: usize>(
    count: usize,
    names: [&str; SUBJECTS],
    units: [&str; FIGURES],
    mut measure: impl FnMut(usize) -> [f64; FIGURES],
) -> [[f64; FIGURES]; SUBJECTS] {
    let samples: Vec<[[f64; FIGURES]; SUBJECTS]> =
        (0..count).map(|_| std::array::from_fn(&mut measure)).collect();
    std::array::from_fn(|subject| {
        print!("{:<28}", names[subject]);
        let medians = std::array::from_fn(|figure| {
            let mut values: Vec<f64> = samples.iter().map(|round| round[subject][figure]).collect();
            values.sort_by(f64::total_cmp);
            let (least, median, most) = (values[0], values[count / 2], values[count - 1]);
            let digits = if median < 100.0 { 3 } else { 0 };
            print!("  {median:.digits$} {} ({least:.digits$} to {most:.digits$})", units[figure]);
            median
        });
        println!();
        medians
    })
}

fn verdict(what: &str, value: f64, bound: &str, target: f64, met: bool) {
    println!("{}: {what} is {value:.3}; the target is {bound} {target}", if met { "met" } else { "MISSED" });
}

pub fn at_least(what: &str, value: f64, target: f64) {
    verdict(what, value, "at least", target, value >= target);
}

pub fn at_most(what: &str, value: f64, target: f64) {
    verdict(what, value, "at most", target, value <= target);
}
