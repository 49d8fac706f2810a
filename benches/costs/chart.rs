//! The README's chart: a panel of bars for each comparison.

use std::fmt::Write;

pub(crate) const PANELS: usize = 4;
const ROW: usize = 22;
const LONGEST_BAR: f64 = 380.0;

/// Times in milliseconds. One of 0 is of a peer that is not installed.
pub(crate) struct Panel {
    pub(crate) title: &'static str,
    pub(crate) bars: Vec<(&'static str, f64)>,
}

/// Redraws the chart, if all its panels have been measured.
pub(crate) fn draw(panels: &[Panel]) {
    if panels.len() < PANELS {
        return;
    }
    let (mut body, mut y) = (String::new(), 0);
    for Panel { title, bars } in panels {
        y += ROW + 6;
        writeln!(body, r#"<text x="12" y="{y}" font-weight="bold">{title}</text>"#).unwrap();
        let slowest = bars.iter().map(|(_, time)| *time).fold(0.0, f64::max);
        for (label, time) in bars.iter().filter(|(_, time)| *time > 0.0) {
            y += ROW;
            let (width, top) = (time / slowest * LONGEST_BAR, y - 13);
            let colour = if label.starts_with("sbx") { "#1f6feb" } else { "#afb8c1" };
            let (end, digits) = (width + 176.0, usize::from(*time < 100.0));
            writeln!(body, r#"<text x="24" y="{y}">{label}</text>"#).unwrap();
            writeln!(
                body,
                r#"<rect x="170" y="{top}" width="{width:.0}" height="16" fill="{colour}"/>"#
            )
            .unwrap();
            writeln!(body, r#"<text x="{end:.0}" y="{y}">{time:.digits$} ms</text>"#).unwrap();
        }
    }
    let height = y + 16;
    let svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"640\" height=\"{height}\" font-family=\"sans-serif\" \
         font-size=\"13\">\n<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n"
    );
    std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/costs.svg"), svg).unwrap();
    println!("drew docs/costs.svg");
}
