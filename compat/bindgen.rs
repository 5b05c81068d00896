//! Stands in for the old bindgen versions that `rdma-sys` and `tipc` ask for, which fail with libclang 16 and later.

pub struct Builder;

impl Builder {
    /// The current builder, with the old default for `size_t`.
    #[allow(clippy::should_implement_trait)]
    pub fn default() -> current::Builder {
        current::Builder::default().size_t_is_usize(false)
    }
}
