//! The throughput rows as an SVG bar chart: a panel for each case, in two columns, each on its own scale.

use super::row::{Row, Side, Unit};

const PANELS_MAX: usize = 8;
const PANEL_WIDTH: usize = 440;
const LABEL_WIDTH: usize = 170;
const BAR_WIDTH_MAX: f64 = 200.0;
const LINE_HEIGHT: usize = 20;

pub fn svg(rows: &[Row]) -> String {
    let rows: Vec<_> = rows.iter().filter(|row| row.unit == Unit::PerSecond).take(PANELS_MAX).collect();
    let mut body = String::new();
    let mut top = 10;
    for pair in rows.chunks(2) {
        for (column, row) in pair.iter().enumerate() {
            body += &format!("<g transform=\"translate({} {top})\">\n{}</g>\n", 10 + column * PANEL_WIDTH, panel(row));
        }
        top += LINE_HEIGHT * (2 + pair.iter().map(|row| row.entries.len()).max().unwrap_or(0));
    }
    let width = 2 * PANEL_WIDTH + 20;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{top}\" viewBox=\"0 0 {width} {top}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2328\">\n\
         <title>Requests per second on one core</title>\n\
         <rect width=\"100%\" height=\"100%\" rx=\"6\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}

fn panel(row: &Row) -> String {
    let most = row.entries.iter().map(|entry| entry.median()).fold(1.0, f64::max);
    let mut panel = format!("<text y=\"14\" font-size=\"13\" font-weight=\"bold\">{}</text>\n", escape(&row.case));
    for (line, entry) in (1..).zip(&row.entries) {
        let colour = match entry.side {
            Side::Ours => "#0969da",
            Side::Reported | Side::Baseline => "#80b7f5",
            Side::Peer => "#6e7781",
            Side::Limit => "#d0d7de",
        };
        let (top, width) = (line * LINE_HEIGHT + 2, BAR_WIDTH_MAX * entry.median() / most);
        let (name, figure, baseline) = (escape(&entry.name), row.unit.show(entry.median()), top + 12);
        panel += &format!(
            "<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{name}</text>\
             <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{width:.1}\" height=\"15\" fill=\"{colour}\"/>\
             <text x=\"{:.1}\" y=\"{baseline}\">{figure}</text>\n",
            LABEL_WIDTH - 6,
            LABEL_WIDTH as f64 + width + 5.0,
        );
    }
    panel
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
