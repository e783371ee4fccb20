//! Numbers in JSON, which has no infinity: `"inf"`, `"-inf"` and `"nan"` are strings.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Copy)]
struct Wide(f64);

impl Serialize for Wide {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            x if x.is_finite() => serializer.serialize_f64(x),
            x if x.is_nan() => serializer.serialize_str("nan"),
            x => serializer.serialize_str(if x > 0.0 { "inf" } else { "-inf" }),
        }
    }
}

impl<'de> Deserialize<'de> for Wide {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Written {
            Number(f64),
            Word(String),
        }
        match Written::deserialize(deserializer)? {
            Written::Number(x) => Ok(Wide(x)),
            Written::Word(word) => word.parse().map(Wide).map_err(serde::de::Error::custom),
        }
    }
}

pub fn serialize<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    Wide(*value).serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
    Wide::deserialize(deserializer).map(|wide| wide.0)
}

pub mod list {
    use super::{Deserialize, Deserializer, Serializer, Wide};

    pub fn serialize<S: Serializer>(values: &[f64], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(values.iter().copied().map(Wide))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
        Ok(Vec::<Wide>::deserialize(deserializer)?.into_iter().map(|wide| wide.0).collect())
    }
}

pub mod rows {
    use super::{Deserialize, Deserializer, Serializer, Wide};

    pub fn serialize<S: Serializer>(rows: &[Vec<f64>], serializer: S) -> Result<S::Ok, S::Error> {
        let wide = |row: &Vec<f64>| row.iter().copied().map(Wide).collect::<Vec<_>>();
        serializer.collect_seq(rows.iter().map(wide))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Vec<f64>>, D::Error> {
        let narrow = |row: Vec<Wide>| row.into_iter().map(|wide| wide.0).collect();
        Ok(Vec::<Vec<Wide>>::deserialize(from)?.into_iter().map(narrow).collect())
    }
}
