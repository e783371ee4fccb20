//! Typed indices.

macro_rules! index_types {
    ($($(#[$doc:meta])* $name:ident),* $(,)?) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u32);

        impl $name {
            #[inline]
            pub fn new(index: usize) -> Self {
                Self(index as u32)
            }

            #[inline]
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

index_types! {
    /// A node of an expression pool.
    ExprId,
    /// A scalar parameter of a `Net`, or an input of a `Submodel`.
    ParamId,
    PlaceId,
    TransitionId,
    PhaseId,
    EntityId,
    /// One measure form, such as `prob(C at T)`.
    QueryId,
    MeasureId,
}
