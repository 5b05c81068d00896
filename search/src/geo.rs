//! Points on the earth, and the order in which an index keeps them: by band of latitude, and then by longitude.

use crate::value::parse_number;

/// As in Redis.
pub const EARTH_RADIUS_M: f64 = 6_372_797.560856;
const BANDS_PER_DEGREE: f64 = 8.0;
/// A circle that touches more bands is looked for in all of each.
pub const BANDS_MAX: usize = 16;
/// For rounding, in degrees.
const MARGIN: f64 = 1e-6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

pub type Cell = [u8; 6];

fn band(latitude: f64) -> u16 {
    ((latitude + 90.0) * BANDS_PER_DEGREE) as u16
}

fn cell(band: u16, longitude: f64) -> Cell {
    let ([a, b], [c, d, e, f]) = (band.to_be_bytes(), (((longitude + 180.0) * 1e7) as u32).to_be_bytes());
    [a, b, c, d, e, f]
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= 180.0 && latitude.abs() <= 90.0).then_some(Self { longitude, latitude })
    }

    /// Reads `LONGITUDE,LATITUDE`, which may be in parentheses, as PostgreSQL has a point.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut numbers = text.split(|byte| b"(), ".contains(byte)).filter(|it| !it.is_empty()).map(parse_number);
        Self::new(numbers.next()??, numbers.next()??).filter(|_| numbers.next().is_none())
    }

    pub fn distance_m(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let cosines = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let sum = haversine(self.latitude - other.latitude) + cosines * haversine(self.longitude - other.longitude);
        2.0 * EARTH_RADIUS_M * sum.min(1.0).sqrt().asin()
    }

    pub fn cell(self) -> Cell {
        cell(band(self.latitude), self.longitude)
    }

    /// The first and last cells of stretches that cover a circle around it.
    pub fn cells_within(self, radius_m: f64) -> Vec<[Cell; 2]> {
        let angle = radius_m / EARTH_RADIUS_M;
        let reach = angle.to_degrees() + MARGIN;
        let (first, last) = (band(self.latitude - reach), band(self.latitude + reach));
        let width = (angle.sin() / self.latitude.to_radians().cos()).asin().to_degrees() + MARGIN;
        let is_narrow = usize::from(last - first) < BANDS_MAX
            && self.latitude.abs() + reach < 90.0
            && self.longitude.abs() + width < 180.0;
        if !is_narrow {
            return vec![[cell(first, -180.0), cell(last, 180.0)]];
        }
        (first..=last).map(|band| [cell(band, self.longitude - width), cell(band, self.longitude + width)]).collect()
    }
}
