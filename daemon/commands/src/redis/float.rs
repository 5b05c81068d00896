//! The arithmetic of `INCRBYFLOAT`. Redis adds in x87's 80 bits and prints 17 decimals, which makes
//! 0.1 + 0.2 come out as 0.3; `f64` would not.

use rustc_apfloat::Float as _;
use rustc_apfloat::ieee::X87DoubleExtended;

use super::context::{Failure, Outcome, error};

pub const NOT_A_FLOAT: Failure = error("ERR value is not a valid float");
/// Room for the largest finite value, written out.
const TEXT_BYTES_MAX: usize = 5 << 10;
const DECIMALS: usize = 17;

#[derive(Clone, Copy)]
pub struct Float(X87DoubleExtended);

impl Float {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(word: &[u8]) -> Option<Self> {
        let text = str::from_utf8(word).ok().filter(|text| text.len() < TEXT_BYTES_MAX)?;
        // The standard parser judges the syntax.
        let rough: f64 = text.parse().ok().filter(|rough: &f64| !rough.is_nan())?;
        if rough.is_infinite() && !text.contains(|letter: char| letter.is_ascii_digit()) {
            return Some(Self(X87DoubleExtended::INFINITY));
        }
        // A number too small to hold is refused, like one too large.
        let means_zero = text.bytes().take_while(|byte| !b"eE".contains(byte)).all(|byte| !matches!(byte, b'1'..=b'9'));
        text.parse().ok().map(Self).filter(|number| number.is_finite() && number.0.is_zero() == means_zero)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum in plain decimals, without trailing zeros.
    pub fn sum_as_text(self, other: Self) -> Outcome<String> {
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err(error("ERR increment would produce NaN or Infinity"));
        }
        let bits = sum.to_bits();
        let (mantissa, exponent) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - 16383 - 63);
        let magnitude = match u32::try_from(exponent) {
            Ok(doublings) => whole_number(mantissa, doublings),
            Err(_) => fraction(mantissa, exponent.unsigned_abs()),
        };
        Ok(if sum.is_negative() && magnitude != "0" { format!("-{magnitude}") } else { magnitude })
    }
}

fn whole_number(mantissa: u64, mut doublings: u32) -> String {
    const BASE: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % BASE, u128::from(mantissa) / BASE];
    while doublings > 0 {
        let step = doublings.min(56);
        let mut carry = 0;
        for limb in &mut limbs {
            let shifted = (*limb << step) + carry;
            (*limb, carry) = (shifted % BASE, shifted / BASE);
        }
        limbs.push(carry);
        doublings -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:018}")).collect();
    digits.trim_start_matches('0').into()
}

fn fraction(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS as u32);
    let (exact, halvings) = (u128::from(mantissa) * SCALE, halvings.min(127));
    // Rounds to the nearest, and a tie to the even one.
    let scaled = (exact + (1 << (halvings - 1)) - 1 + (exact >> halvings & 1)) >> halvings;
    let text = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').into()
}
