//! Places, distances and shapes on a sphere, and the scores that places have in a sorted set.
//!
//! A score interleaves 26 bits of longitude with 26 of latitude. So a cell of the grid, at any coarseness, is one range
//! of scores. The constants are Redis's, since scores and distances must come out the same.

use std::ops::Range;

const RADIUS_M: f64 = 6_372_797.560_856;
pub const LATITUDE_MAX: f64 = 85.051_128_78;
const BITS: u32 = 26;
/// A shape is covered with the finest cells of which it needs no more than this many.
const CELLS_MAX: i64 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub longitude: f64,
    pub latitude: f64,
}

/// Which of the `2^bits` steps from `-limit` to `limit` has this angle. It may lie outside them.
fn step(degrees: f64, limit: f64, bits: u32) -> i64 {
    ((degrees + limit) / (2.0 * limit) * f64::from(1 << bits)).floor() as i64
}

fn interleave(column: i64, row: i64) -> u64 {
    (0..BITS)
        .fold(0, |code, bit| code | (column >> bit & 1) << (2 * bit + 1) | (row >> bit & 1) << (2 * bit))
        .cast_unsigned()
}

impl Place {
    fn code(self, latitude_max: f64) -> u64 {
        let within = |degrees, limit| step(degrees, limit, BITS).clamp(0, (1 << BITS) - 1);
        interleave(within(self.longitude, 180.0), within(self.latitude, latitude_max))
    }

    pub fn score(self) -> f64 {
        self.code(LATITUDE_MAX) as f64
    }

    /// The middle of the score's cell.
    pub fn of_score(score: f64) -> Self {
        let middle = |shift: u32, limit: f64| {
            let step = (0..32).fold(0, |step, bit| step | (score as u64 >> (2 * bit + shift) & 1) << bit) as f64;
            let edge = |step: f64| -limit + step / f64::from(1 << BITS) * (2.0 * limit);
            ((edge(step) + edge(step + 1.0)) / 2.0).clamp(-limit, limit)
        };
        Self { longitude: middle(1, 180.0), latitude: middle(0, LATITUDE_MAX) }
    }

    /// As geohash.org has it, where latitudes go up to the poles.
    pub fn geohash(self) -> Vec<u8> {
        let code = self.code(90.0);
        (1..=10)
            .map(|index| b"0123456789bcdefghjkmnpqrstuvwxyz"[(code >> (52 - 5 * index) & 31) as usize])
            .chain(*b"0")
            .collect()
    }

    /// In metres, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across.abs() <= 1e-15 {
            return RADIUS_M * (to - from).abs();
        }
        let up = ((to - from) / 2.0).sin();
        2.0 * RADIUS_M * (up * up + from.cos() * to.cos() * across * across).sqrt().asin()
    }

    /// The place below the mean of these in space.
    pub fn centroid(places: &[Self]) -> Self {
        let [x, y, z] = places.iter().fold([0.0; 3], |[x, y, z], place| {
            let (longitude, latitude) = (place.longitude.to_radians(), place.latitude.to_radians());
            [x + latitude.cos() * longitude.cos(), y + latitude.cos() * longitude.sin(), z + latitude.sin()]
        });
        Self { longitude: y.atan2(x).to_degrees(), latitude: z.atan2((x * x + y * y).sqrt()).to_degrees() }
    }
}

/// Around a centre, in metres.
pub enum Shape {
    Circle {
        radius: f64,
    },
    Box {
        width: f64,
        height: f64,
    },
    /// Its edges are straight on a map of longitudes and latitudes.
    Polygon(Vec<Place>),
}

impl Shape {
    pub fn contains(&self, centre: Place, place: Place) -> bool {
        match self {
            Self::Circle { radius } => centre.distance(place) <= *radius,
            Self::Box { width, height } => {
                let corner = Place { longitude: centre.longitude, ..place };
                corner.distance(centre) <= height / 2.0 && place.distance(corner) <= width / 2.0
            }
            Self::Polygon(corners) => {
                let Place { longitude: x, latitude: y } = place;
                let crosses = |(b, a): &(&Place, &Place)| {
                    (a.latitude > y) != (b.latitude > y)
                        && x < (b.longitude - a.longitude) * (y - a.latitude) / (b.latitude - a.latitude) + a.longitude
                };
                corners.iter().zip(corners.iter().cycle().skip(1)).filter(crosses).count() % 2 == 1
            }
        }
    }

    /// The south-west and north-east corners of a box around it. Its longitudes may go round the globe's back.
    fn bounds(&self, centre: Place) -> [Place; 2] {
        let (half_width, half_height) = match self {
            Self::Circle { radius } => (*radius, *radius),
            Self::Box { width, height } => (width / 2.0, height / 2.0),
            Self::Polygon(corners) => {
                let corner = |pick: fn(f64, f64) -> f64| {
                    let join = |a: Place, b: &Place| Place {
                        longitude: pick(a.longitude, b.longitude),
                        latitude: pick(a.latitude, b.latitude),
                    };
                    corners.iter().fold(corners[0], join)
                };
                return [corner(f64::min), corner(f64::max)];
            }
        };
        let up = (half_height / RADIUS_M).to_degrees().min(180.0) + 1e-6;
        let narrowest = (centre.latitude.abs() + up).min(LATITUDE_MAX).to_radians().cos();
        let sine = (half_width / RADIUS_M / 2.0).min(std::f64::consts::FRAC_PI_2).sin() / narrowest;
        let across = (2.0 * sine.min(1.0).asin()).to_degrees() + 1e-6;
        [-1.0, 1.0]
            .map(|sign| Place { longitude: centre.longitude + sign * across, latitude: centre.latitude + sign * up })
    }

    /// Ranges of scores, in order and apart, that hold all its places.
    pub fn cover(&self, centre: Place) -> Vec<Range<u64>> {
        let corners = self.bounds(centre);
        let grid = |bits: u32| {
            let rows = corners.map(|corner| step(corner.latitude, LATITUDE_MAX, bits).clamp(0, (1 << bits) - 1));
            (corners.map(|corner| step(corner.longitude, 180.0, bits)), rows)
        };
        let is_coarse_enough =
            |([west, east], [south, north]): ([i64; 2], [i64; 2])| (east - west + 1) * (north - south + 1) <= CELLS_MAX;
        let bits = (1..=BITS).rev().find(|&bits| is_coarse_enough(grid(bits))).unwrap_or(0);
        let ([west, east], [south, north]) = grid(bits);
        let columns = (west..=east).map(|column| column.rem_euclid(1 << bits));
        let mut cells: Vec<_> =
            columns.flat_map(|column| (south..=north).map(move |row| interleave(column, row))).collect();
        cells.sort_unstable();
        cells.dedup();
        let shift = 2 * (BITS - bits);
        cells.chunk_by(|a, b| a + 1 == *b).map(|run| run[0] << shift..(run[run.len() - 1] + 1) << shift).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cover_holds_every_place_of_its_shape() {
        let (mut random, mut inside) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let mut near = |centre: Place, degrees: f64| Place {
                longitude: (centre.longitude + (random.f64() - 0.5) * degrees + 540.0) % 360.0 - 180.0,
                latitude: (centre.latitude + (random.f64() - 0.5) * degrees / 2.0).clamp(-LATITUDE_MAX, LATITUDE_MAX),
            };
            let (centre, size) =
                (near(Place::default(), 360.0), 10f64.powf(near(Place::default(), 7.0).longitude + 4.0));
            for shape in [Shape::Circle { radius: size }, Shape::Box { width: 3.0 * size, height: size }] {
                let (cover, degrees) = (shape.cover(centre), (size / 10_000.0).min(360.0));
                for score in (0..20)
                    .map(|_| near(centre, degrees).score())
                    .filter(|&it| shape.contains(centre, Place::of_score(it)))
                {
                    assert!(cover.iter().any(|scores| scores.contains(&(score as u64))), "{centre:?}, {size}");
                    inside += 1;
                }
            }
        }
        assert!(inside > 3000, "{inside}");
    }
}
