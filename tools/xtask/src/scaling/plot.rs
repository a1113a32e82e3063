//! The lines moved for each operation against the number of CPUs, with a panel for each workload.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::counts::Series;
use super::{Bench, Kernel};

const COLUMNS: usize = 4;
const PANEL: (u32, u32) = (240, 190);
const HEADING: u32 = 30;
const FONT: &str = "sans-serif";

pub fn write(bench: &Bench, all: &[Series], file: &Path) -> Result<()> {
    let rows = bench.workloads.len().div_ceil(COLUMNS);
    let page = SVGBackend::new(file, (PANEL.0 * COLUMNS as u32, PANEL.1 * rows as u32 + HEADING))
        .into_drawing_area();
    page.fill(&WHITE)?;
    let body = page.titled("Cache lines moved for each operation, by the number of CPUs", (FONT, 20))?;
    let mut cpus = bench.options.cpus.clone();
    cpus.sort();
    let place = |series: &Series| cpus.partition_point(|&count| count < series.cpus);

    for (row, (workload, panel)) in bench.workloads.iter().zip(body.split_evenly((rows, COLUMNS))).enumerate()
    {
        let most = all.iter().map(|series| series.windows[row].cpu_moves).fold(1.0, f64::max);
        let mut chart = ChartBuilder::on(&panel)
            .caption(&workload.name, (FONT, 16))
            .margin(10)
            .x_label_area_size(20)
            .y_label_area_size(40)
            .build_cartesian_2d(0..(cpus.len() - 1).max(1), 0.0..most * 1.1)?;
        let label = |place: &usize| cpus.get(*place).map_or(String::new(), u32::to_string);
        chart.configure_mesh().disable_mesh().y_labels(5).x_label_formatter(&label).draw()?;
        for (kernel, colour) in [
            (Kernel::Big, RGBColor(213, 94, 0)),
            (Kernel::WholeFile, RGBColor(0, 158, 115)),
            (Kernel::Escrow, RGBColor(0, 114, 178)),
        ] {
            let of_kernel = all.iter().filter(|series| series.kernel == kernel);
            let mut points: Vec<_> =
                of_kernel.map(|series| (place(series), series.windows[row].cpu_moves)).collect();
            points.sort_by_key(|&(place, _)| place);
            if !points.is_empty() {
                chart
                    .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?
                    .label(kernel.title())
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2)));
            }
        }
        if row == 0 {
            chart.configure_series_labels().position(SeriesLabelPosition::MiddleRight).draw()?;
        }
    }
    Ok(page.present()?)
}
