//! A HyperLogLog in Redis's own encoding, since clients copy it with `GET` and `SET`.
//!
//! After a header of 16 bytes come 16,384 registers. The dense form packs them in six bits each. The sparse form has runs:
//! `00llllll` and `01llllll llllllll` of zeros, and `1vvvvvll` of one value, where each number is stored less one.

const MAGIC: &[u8] = b"HYLL";
const HEADER_BYTES: usize = 16;
const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
const DENSE_BYTES: usize = REGISTERS * 6 / 8;
const SPARSE_BYTES_MAX: usize = 3000;
const SPARSE_VALUE_MAX: u8 = 32;
/// The bits of a hash that do not choose the register.
const REST_BITS: usize = 64 - INDEX_BITS as usize;

pub enum Flaw {
    Foreign,
    Corrupt,
}

pub enum Sketch {
    /// The registers that are not zero, in order.
    Sparse(Vec<(u16, u8)>),
    /// It has a spare byte at its end.
    Dense(Vec<u8>),
}

/// Austin Appleby's MurmurHash64A, with Redis's seed.
fn hash(bytes: &[u8]) -> u64 {
    const FACTOR: u64 = 0xc6a4_a793_5bd1_e995;
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(FACTOR), |hash, word| {
        (hash ^ fold(u64::from_le_bytes(*word).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)).wrapping_mul(FACTOR)
    });
    if !tail.is_empty() {
        hash = (hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).wrapping_mul(FACTOR);
    }
    fold(fold(hash).wrapping_mul(FACTOR))
}

fn dense_get(packed: &[u8], index: usize) -> u8 {
    let (byte, shift) = (index * 6 / 8, index * 6 % 8);
    (u16::from_le_bytes([packed[byte], packed[byte + 1]]) >> shift) as u8 & 63
}

/// The length and the value of each run of a sparse form.
pub fn runs(mut bytes: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    std::iter::from_fn(move || {
        Some(match *bytes.split_off_first()? {
            run @ 0x80.. => (usize::from(run & 3) + 1, (run >> 2 & 31) + 1),
            run @ 0x40.. => ((usize::from(run & 63) << 8 | usize::from(*bytes.split_off_first()?)) + 1, 0),
            run => (usize::from(run) + 1, 0),
        })
    })
}

impl Sketch {
    pub const EMPTY: Self = Self::Sparse(Vec::new());

    pub fn decode(value: &[u8]) -> Result<Self, Flaw> {
        let (header, body) =
            value.split_at_checked(HEADER_BYTES).filter(|_| value.starts_with(MAGIC)).ok_or(Flaw::Foreign)?;
        match header[MAGIC.len()] {
            0 if body.len() == DENSE_BYTES => Ok(Self::Dense([body, &[0]].concat())),
            1 => {
                let (mut set, mut next) = (Vec::new(), 0);
                for (length, value) in runs(body) {
                    let run = next..next + length;
                    next = Some(run.end).filter(|&end| end <= REGISTERS).ok_or(Flaw::Corrupt)?;
                    if value > 0 {
                        set.extend(run.map(|index| (index as u16, value)));
                    }
                }
                if next == REGISTERS { Ok(Self::Sparse(set)) } else { Err(Flaw::Corrupt) }
            }
            _ => Err(Flaw::Foreign),
        }
    }

    /// The count in its header is marked as out of date.
    pub fn encode(&mut self) -> Vec<u8> {
        let mut value = [MAGIC, &[matches!(self, Self::Sparse(_)).into()], &[0; 10], &[0x80]].concat();
        let set = match self {
            Self::Dense(packed) => return [&value, &packed[..DENSE_BYTES]].concat(),
            Self::Sparse(set) => set,
        };
        let (mut next, all) = (0, set.chunk_by(|a, b| (a.0 + 1, a.1) == *b).flat_map(|run| run.chunks(4)));
        for (start, run) in all.map(|run| (usize::from(run[0].0), run)).chain([(REGISTERS, &[][..])]) {
            match start - next {
                0 => {}
                zeros @ ..=64 => value.push(zeros as u8 - 1),
                zeros => value.extend((0x4000 | (zeros as u16 - 1)).to_be_bytes()),
            }
            value.extend(run.first().map(|(_, register)| 0x80 | (register - 1) << 2 | (run.len() as u8 - 1)));
            next = start + run.len();
        }
        if value.len() <= SPARSE_BYTES_MAX {
            return value;
        }
        self.make_dense();
        self.encode()
    }

    pub fn make_dense(&mut self) {
        if let Self::Sparse(set) = self {
            let set = std::mem::take(set);
            *self = Self::Dense(vec![0; DENSE_BYTES + 1]);
            set.into_iter().for_each(|(index, value)| _ = self.raise(index, value));
        }
    }

    /// Returns whether the register was lower.
    fn raise(&mut self, index: u16, value: u8) -> bool {
        match self {
            Self::Sparse(set) if value > SPARSE_VALUE_MAX || set.len() > 4 * SPARSE_BYTES_MAX => {
                self.make_dense();
                return self.raise(index, value);
            }
            Self::Sparse(set) => match set.binary_search_by_key(&index, |(index, _)| *index) {
                Ok(at) if set[at].1 >= value => return false,
                Ok(at) => set[at].1 = value,
                Err(at) => set.insert(at, (index, value)),
            },
            Self::Dense(packed) if dense_get(packed, index.into()) >= value => return false,
            Self::Dense(packed) => {
                let (byte, shift) = (usize::from(index) * 6 / 8, index % 4 * 6 % 8);
                let both =
                    u16::from_le_bytes([packed[byte], packed[byte + 1]]) & !(63 << shift) | u16::from(value) << shift;
                packed[byte..byte + 2].copy_from_slice(&both.to_le_bytes());
            }
        }
        true
    }

    /// Returns whether that has changed it.
    pub fn add(&mut self, element: &[u8]) -> bool {
        let hash = hash(element);
        self.raise((hash % REGISTERS as u64) as u16, (hash >> INDEX_BITS | 1 << REST_BITS).trailing_zeros() as u8 + 1)
    }

    /// Visits each register that is not zero.
    pub fn for_each(&self, mut visit: impl FnMut(u16, u8)) {
        match self {
            Self::Sparse(set) => set.iter().for_each(|&(index, value)| visit(index, value)),
            Self::Dense(packed) => {
                let all = (0..REGISTERS).map(|index| (index as u16, dense_get(packed, index)));
                all.filter(|(_, value)| *value > 0).for_each(|(index, value)| visit(index, value));
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        if matches!(other, Self::Dense(_)) {
            self.make_dense();
        }
        other.for_each(|index, value| _ = self.raise(index, value));
    }

    /// By Otmar Ertl's improved estimator.
    pub fn estimate(&self) -> u64 {
        let (mut histogram, all) = ([0.0; 64], REGISTERS as f64);
        self.for_each(|_, value| histogram[usize::from(value)] += 1.0);
        let zeros = all - histogram.iter().sum::<f64>();
        let highest = all * tau((all - histogram[REST_BITS + 1]) / all);
        let sum =
            histogram[1..=REST_BITS].iter().rfold(highest, |sum, count| (sum + count) * 0.5) + all * sigma(zeros / all);
        (0.5 / std::f64::consts::LN_2 * all * all / sum).round() as u64
    }
}

/// Adds terms until the sum no longer changes.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

fn sigma(share: f64) -> f64 {
    let (mut power, mut weight) = (share, 0.5);
    converge(share, || {
        (power, weight) = (power * power, 2.0 * weight);
        power * weight
    })
}

fn tau(share: f64) -> f64 {
    let (mut root, mut weight) = (share, 1.0);
    let term = || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root).powi(2) * weight
    };
    if share == 0.0 { 0.0 } else { converge(1.0 - share, term) / 3.0 }
}
