//! A bar for each ratio that has a target, with its spread and a mark at the target.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::{Table, targets};

const WIDTH: u32 = 900;
const LABELS: u32 = 400;
const BAR: u32 = 24;
const HEADING: u32 = 90;
const FONT: &str = "sans-serif";
const MET: RGBColor = RGBColor(0, 114, 178);
const MISSED: RGBColor = RGBColor(213, 94, 0);

pub fn write(tables: &[Table], file: &Path) -> Result<()> {
    let rows: Vec<_> = targets(tables).collect();
    let page = SVGBackend::new(file, (WIDTH, HEADING + BAR * rows.len() as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    let most = rows.iter().map(|(_, row, target)| row.ratios()[2].max(*target)).fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(&page)
        .caption("Cost as a ratio: less is better, and a black mark is the target", (FONT, 20))
        .margin(10)
        .margin_left(LABELS)
        .x_label_area_size(30)
        .build_cartesian_2d(0.0..most * 1.05, rows.len() as f64..0.0)?;
    chart.configure_mesh().disable_y_mesh().max_light_lines(0).draw()?;

    let label = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Right, VPos::Center));
    for (index, (name, row, target)) in rows.into_iter().enumerate() {
        let ([least, median, most], middle) = (row.ratios(), index as f64 + 0.5);
        let (area, colour) = (chart.plotting_area(), if median <= target { MET } else { MISSED });
        area.draw(&Rectangle::new([(0.0, middle - 0.3), (median, middle + 0.3)], colour.filled()))?;
        area.draw(&PathElement::new([(least, middle), (most, middle)], BLACK))?;
        area.draw(&PathElement::new(
            [(target, middle - 0.45), (target, middle + 0.45)],
            BLACK.stroke_width(2),
        ))?;
        let (left, height) = chart.backend_coord(&(0.0, middle));
        page.draw_text(&name, &label, (left - 8, height))?;
    }
    Ok(page.present()?)
}
