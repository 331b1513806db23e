//! Draws boxes and arrows as SVG. layout-rs places them; the page's style sheet colours them.

use super::escape::Escaped;
use anyhow::Result;
use layout::core::base::Orientation;
use layout::core::format::{ClipHandle, RenderBackend};
use layout::core::geometry::Point;
use layout::core::style::StyleAttr;
use layout::std_shapes::shapes::{Arrow, Element, ShapeKind};
use layout::topo::layout::VisualGraph;
use std::fmt::Write;

/// These follow the font size in `page.css`.
const LETTER_WIDTH: f64 = 7.3;
const LINE_HEIGHT: f64 = 16.0;
const PADDING: f64 = 9.0;
/// The letters that stand for the use, invalidation and life sets, with their classes.
const BADGES: [(&str, &str); 3] = [("U", "use"), ("I", "invalidation"), ("L", "life")];
const BADGE_WIDTH: f64 = 17.0;

pub struct Shape {
    /// What the page's script finds the shape by. One without it has no badges.
    pub key: Option<String>,
    pub class: &'static str,
    pub title: String,
    pub lines: Vec<String>,
}

/// An arrow from one shape to another, by their positions in the list.
pub type Link = (usize, usize);

/// Links to earlier shapes point upwards.
pub fn svg(shapes: &[Shape], links: &[Link]) -> Result<String> {
    let mut graph = VisualGraph::new(Orientation::TopToBottom);
    let add = |shape: &Shape| {
        let (kind, look) = (ShapeKind::new_box(""), StyleAttr::simple());
        graph.add_node(Element::create(
            kind,
            look,
            Orientation::LeftToRight,
            shape.size(),
        ))
    };
    let handles: Vec<_> = shapes.iter().map(add).collect();
    // layout-rs looks for cycles in exponential time. It has nothing to search if every arrow is
    // added pointing down, to a shape that no arrow leaves yet.
    graph.dag.set_validate(false);
    let mut ordered = links.to_vec();
    ordered.sort_by_key(|&(from, to)| from.max(to));
    for (from, to) in ordered {
        let key = |end: usize| Escaped(shapes[end].key.as_deref().unwrap_or_default());
        let attributes = format!("data-key=\"{}-{}\"", key(from), key(to));
        // A label, even a blank one, keeps an arrow apart from the one that goes the other way.
        let label = if from > to && links.contains(&(to, from)) {
            " "
        } else {
            ""
        };
        let arrow = Arrow::simple_with_properties(label, attributes);
        let arrow = if from > to { arrow.reverse() } else { arrow };
        graph.add_edge(arrow, handles[from.min(to)], handles[from.max(to)]);
    }
    let mut canvas = Canvas::default();
    graph.do_it(false, false, false, &mut canvas);
    for (shape, &handle) in shapes.iter().zip(&handles) {
        let (corner, opposite) = graph.pos(handle).bbox(false);
        canvas.extent.extend([corner, opposite]);
        shape.draw(corner, &mut canvas.markup)?;
    }
    Ok(canvas.finish())
}

impl Shape {
    fn size(&self) -> Point {
        let width = |text: &String| text.chars().count() as f64 * LETTER_WIDTH;
        let badges =
            (self.key.as_ref()).map_or(0.0, |_| PADDING + BADGE_WIDTH * BADGES.len() as f64);
        let widest = (self.lines.iter().map(width)).fold(width(&self.title) + badges, f64::max);
        let height = (1 + self.lines.len()) as f64 * LINE_HEIGHT;
        Point::new((widest + 2.0 * PADDING).round(), height + 1.5 * PADDING)
    }

    fn draw(&self, corner: Point, svg: &mut String) -> Result<()> {
        let (size, key) = (self.size(), self.key.as_deref().unwrap_or_default());
        let baseline = |line: usize| (line + 1) as f64 * LINE_HEIGHT + 3.0;
        let (x, y, class) = (corner.x, corner.y, self.class);
        write!(
            svg,
            "<g class=\"shape {class}\" data-key=\"{}\"",
            Escaped(key)
        )?;
        write!(svg, " transform=\"translate({x:.0} {y:.0})\">")?;
        write!(
            svg,
            "<rect width=\"{}\" height=\"{}\" rx=\"6\"/>",
            size.x, size.y
        )?;
        for (line, text) in [&self.title].into_iter().chain(&self.lines).enumerate() {
            let (y, class) = (baseline(line), if line == 0 { "title" } else { "code" });
            write!(
                svg,
                "<text class=\"{class}\" x=\"{PADDING}\" y=\"{y}\">{}</text>",
                Escaped(text)
            )?;
        }
        for (index, (letter, set)) in BADGES
            .iter()
            .rev()
            .enumerate()
            .filter(|_| self.key.is_some())
        {
            let (x, y) = (
                size.x - 14.0 - BADGE_WIDTH * index as f64,
                baseline(0) - 4.0,
            );
            write!(
                svg,
                "<g class=\"badge {set}\" transform=\"translate({x} {y})\">"
            )?;
            write!(
                svg,
                "<circle r=\"7.5\"/><text y=\"3.5\">{letter}</text></g>"
            )?;
        }
        Ok(writeln!(svg, "</g>")?)
    }
}

/// Takes only the arrows from layout-rs, whose own SVG has fixed colours and clashing ids.
#[derive(Default)]
struct Canvas {
    markup: String,
    extent: Vec<Point>,
}

impl Canvas {
    fn finish(self) -> String {
        let range = |axis: fn(&Point) -> f64| {
            let along = || self.extent.iter().map(axis);
            let start = along().fold(f64::MAX, f64::min) - PADDING;
            (start, along().fold(f64::MIN, f64::max) + PADDING - start)
        };
        let ((x, width), (y, height)) = (range(|point| point.x), range(|point| point.y));
        format!(
            "<svg viewBox=\"{x:.0} {y:.0} {width:.0} {height:.0}\" width=\"{width:.0}\" \
             style=\"min-width:{:.0}px\">\n{}</svg>",
            width * 0.6,
            self.markup
        )
    }
}

impl RenderBackend for Canvas {
    fn draw_arrow(
        &mut self,
        path: &[(Point, Point)],
        _: bool,
        (at_start, _): (bool, bool),
        _: &StyleAttr,
        attributes: Option<String>,
        _: &str,
    ) {
        let mut curve = String::new();
        for (index, &(first, second)) in path.iter().enumerate() {
            let [a, b] = [first, second].map(|point| format!("{:.0} {:.0}", point.x, point.y));
            curve += &match index {
                0 => format!("M{a}C{b}"),
                1 => format!(" {a} {b}"),
                _ => format!("S{a} {b}"),
            };
            self.extent.extend([first, second]);
        }
        let class = if at_start { "link upward" } else { "link" };
        let attributes = attributes.unwrap_or_default();
        self.markup += &format!("<path class=\"{class}\" {attributes} d=\"{curve}\"/>\n");
    }

    fn draw_rect(
        &mut self,
        _: Point,
        _: Point,
        _: &StyleAttr,
        _: Option<String>,
        _: Option<ClipHandle>,
    ) {
    }

    fn draw_line(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn draw_circle(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn draw_text(&mut self, _: Point, _: &str, _: &StyleAttr) {}

    fn create_clip(&mut self, _: Point, _: Point, _: usize) -> ClipHandle {
        0
    }
}
