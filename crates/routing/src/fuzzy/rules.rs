//! A rule base: its file format, and inference from it.

use std::str::FromStr;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

/// The version of the file format that this release reads and writes.
const VERSION: u32 = 1;
/// The most terms that a variable may have. It bounds the cost of an inference.
pub(super) const MAX_TERMS: usize = 9;
const MAX_BYTES: usize = 32 * 1024;

/// Why a text is not a rule base.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidRules(String);

/// A linguistic term of an input, such as "very close", with a Gaussian membership.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Term {
    /// What rules call it.
    pub name: String,
    /// Where its membership is 1.
    pub centre: f64,
    /// How far from there that has fallen to 1/e.
    pub width: f64,
}

impl Term {
    /// libm's `exp` gives the same bits on every platform, so training does too.
    pub fn membership(&self, value: f64) -> f64 {
        let distance = (value - self.centre) / self.width;
        libm::exp(-distance * distance)
    }
}

/// IF rtt is `rtt` AND load is `load` THEN the likelihood is about `likelihood`: of the output
/// set, a centre average needs only the centre. A term is a name in the file, an index in memory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule<T> {
    /// A term of the round-trip time.
    pub rtt: T,
    /// A term of the load.
    pub load: T,
    /// The centre of its output.
    pub likelihood: f64,
    /// How much it counts.
    pub degree: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: u32,
    rtt: Vec<Term>,
    load: Vec<Term>,
    rules: Vec<Rule<String>>,
}

/// Rules from a member's round-trip time and load, each scaled to 0..=1, to its likelihood.
///
/// `parse` reads the file format, and `to_string` writes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "File", into = "File")]
pub struct RuleBase {
    /// The terms of the round-trip time.
    pub rtt: Vec<Term>,
    /// The terms of the load.
    pub load: Vec<Term>,
    /// They name terms by their places in those lists.
    pub rules: Vec<Rule<usize>>,
}

impl RuleBase {
    /// The rule base that `hitlane train` makes with no options.
    pub fn shipped() -> Arc<Self> {
        static SHIPPED: LazyLock<Arc<RuleBase>> = LazyLock::new(|| {
            let rules = include_str!("default.json").parse();
            Arc::new(rules.expect("a test parses the shipped rule base"))
        });
        SHIPPED.clone()
    }

    /// Product inference with a centre-average output (the paper's equation 13), in 0..=1.
    ///
    /// A missing measurement belongs to all of its terms alike, so the other one decides.
    pub fn likelihood(&self, rtt: Option<f64>, load: Option<f64>) -> f64 {
        let rtt = fuzzify(&self.rtt, rtt);
        let load = fuzzify(&self.load, load);
        let mut weighted = 0.0;
        let mut total = 0.0;
        for rule in &self.rules {
            let strength = rule.degree * rtt[rule.rtt] * load[rule.load];
            weighted += strength * rule.likelihood;
            total += strength;
        }
        // Narrow terms can leave inputs that no rule speaks of: those are "uncertain".
        if total > 0.0 { weighted / total } else { 0.5 }
    }
}

/// How far `value` belongs to each term.
pub fn fuzzify(terms: &[Term], value: Option<f64>) -> [f64; MAX_TERMS] {
    let mut degrees = [1.0; MAX_TERMS];
    if let Some(value) = value.filter(|value| !value.is_nan()) {
        for (degree, term) in degrees.iter_mut().zip(terms) {
            *degree = term.membership(value.clamp(0.0, 1.0));
        }
    }
    degrees
}

impl FromStr for RuleBase {
    type Err = InvalidRules;

    fn from_str(text: &str) -> Result<Self, InvalidRules> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        if text.len() > MAX_BYTES {
            return Err(InvalidRules(format!(
                "a rule base is at most {MAX_BYTES} bytes"
            )));
        }
        let text = text.trim_start_matches('\u{feff}');
        let invalid = |error| {
            InvalidRules(format!(
                "not a rule base as `hitlane train` writes: {error}"
            ))
        };
        // A later version may have other fields, and its number is the better message.
        check_version(
            serde_json::from_str::<Versioned>(text)
                .map_err(invalid)?
                .version,
        )?;
        serde_json::from_str::<File>(text)
            .map_err(invalid)?
            .try_into()
    }
}

impl std::fmt::Display for RuleBase {
    /// JSON with a term or a rule to a line, so that it can be read, edited and compared.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        fn list(name: &str, items: &[impl Serialize]) -> Result<String, std::fmt::Error> {
            let lines: Result<Vec<_>, _> = items.iter().map(serde_json::to_string).collect();
            let lines = lines.map_err(|_| std::fmt::Error)?.join(",\n    ");
            Ok(format!("  \"{name}\": [\n    {lines}\n  ]"))
        }
        let file = File::from(self.clone());
        let lists = [
            list("rtt", &file.rtt)?,
            list("load", &file.load)?,
            list("rules", &file.rules)?,
        ];
        write!(
            f,
            "{{\n  \"version\": {VERSION},\n{}\n}}",
            lists.join(",\n")
        )
    }
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<(), InvalidRules> {
    if holds {
        Ok(())
    } else {
        Err(InvalidRules(message()))
    }
}

fn check_version(version: u32) -> Result<(), InvalidRules> {
    require(version == VERSION, || {
        format!("the rule base has version {version}, and this release reads version {VERSION}")
    })
}

/// The names of one variable's terms.
struct Names<'a>(&'static str, Vec<&'a str>);

impl<'a> Names<'a> {
    fn check(variable: &'static str, terms: &'a [Term]) -> Result<Self, InvalidRules> {
        let mut names = Vec::new();
        for Term {
            name,
            centre,
            width,
        } in terms.iter().take(MAX_TERMS + 1)
        {
            let name = name.as_str();
            require(!names.contains(&name), || {
                format!("{variable} has two terms named {name:?}")
            })?;
            require((0.0..=1.0).contains(centre), || {
                format!("the centre of {variable} term {name:?} must be between 0 and 1")
            })?;
            require((0.001..=10.0).contains(width), || {
                format!("the width of {variable} term {name:?} must be between 0.001 and 10")
            })?;
            names.push(name);
        }
        require((1..=MAX_TERMS).contains(&names.len()), || {
            format!("{variable} must have 1 to {MAX_TERMS} terms")
        })?;
        Ok(Self(variable, names))
    }

    fn index(&self, name: &str) -> Result<usize, InvalidRules> {
        let index = self.1.iter().position(|known| *known == name);
        index.ok_or_else(|| {
            InvalidRules(format!(
                "a rule names {name:?}, which is not a term of {}",
                self.0
            ))
        })
    }
}

impl TryFrom<File> for RuleBase {
    type Error = InvalidRules;

    fn try_from(file: File) -> Result<Self, InvalidRules> {
        check_version(file.version)?;
        let rtt = Names::check("rtt", &file.rtt)?;
        let load = Names::check("load", &file.load)?;
        require(!file.rules.is_empty(), || {
            "the rule base has no rules".into()
        })?;
        let mut rules: Vec<Rule<usize>> = Vec::new();
        for rule in &file.rules {
            let premise = || format!("rtt {:?} and load {:?}", rule.rtt, rule.load);
            let rtt = rtt.index(&rule.rtt)?;
            let load = load.index(&rule.load)?;
            require(
                !rules
                    .iter()
                    .any(|other| (other.rtt, other.load) == (rtt, load)),
                || format!("there are two rules for {}", premise()),
            )?;
            require(rule.degree > 0.0 && rule.degree <= 1.0, || {
                format!(
                    "the degree of the rule for {} must be above 0 and at most 1",
                    premise()
                )
            })?;
            require((0.0..=1.0).contains(&rule.likelihood), || {
                format!(
                    "the likelihood of the rule for {} must be between 0 and 1",
                    premise()
                )
            })?;
            rules.push(Rule {
                rtt,
                load,
                likelihood: rule.likelihood,
                degree: rule.degree,
            });
        }
        Ok(Self {
            rtt: file.rtt,
            load: file.load,
            rules,
        })
    }
}

impl From<RuleBase> for File {
    fn from(base: RuleBase) -> Self {
        let named = |rule: &Rule<usize>| Rule {
            rtt: base.rtt[rule.rtt].name.clone(),
            load: base.load[rule.load].name.clone(),
            likelihood: rule.likelihood,
            degree: rule.degree,
        };
        let rules = base.rules.iter().map(named).collect();
        Self {
            version: VERSION,
            rtt: base.rtt,
            load: base.load,
            rules,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMALL: &str = r#"{"version": 1,
        "rtt": [{"name": "near", "centre": 0, "width": 0.5}, {"name": "far", "centre": 1, "width": 0.5}],
        "load": [{"name": "any", "centre": 0.5, "width": 1}],
        "rules": [{"rtt": "near", "load": "any", "likelihood": 1, "degree": 1},
                  {"rtt": "far", "load": "any", "likelihood": 0.2, "degree": 0.5}]}"#;

    #[test]
    fn inference_is_the_centre_average_of_products() {
        let rules: RuleBase = SMALL.parse().unwrap();
        let near = (-0.25_f64).exp();
        let far = 0.5 * (-2.25_f64).exp();
        let expected = (near + 0.2 * far) / (near + far);
        assert!((rules.likelihood(Some(0.25), Some(0.9)) - expected).abs() < 1e-12);
        assert!((rules.likelihood(Some(0.25), None) - expected).abs() < 1e-12);
        assert!((rules.likelihood(None, Some(0.9)) - 1.1 / 1.5).abs() < 1e-12);
        assert_eq!(
            rules.likelihood(Some(f64::NAN), None),
            rules.likelihood(None, None)
        );
    }

    #[test]
    fn a_rule_base_survives_writing_and_a_windows_editor() {
        let rules: RuleBase = SMALL.parse().unwrap();
        let saved = format!("\u{feff}{}", rules.to_string().replace('\n', "\r\n"));
        assert_eq!(saved.parse(), Ok(rules));
    }

    #[test]
    fn a_mistake_is_named() {
        for (right, wrong, message) in [
            (
                r#""version": 1"#,
                r#""version": 2, "new": 0"#,
                "has version 2",
            ),
            (
                r#""rtt": "far""#,
                r#""rtt": "afar""#,
                r#""afar", which is not a term of rtt"#,
            ),
            (r#""rtt": "far""#, r#""rtt": "near""#, "two rules"),
            (r#""name": "far""#, r#""name": "near""#, "two terms"),
            (r#""width": 1"#, r#""width": 0"#, "width"),
            (r#""centre": 0.5"#, r#""centre": -3"#, "centre"),
            (r#""likelihood": 0.2"#, r#""likelihood": 20"#, "likelihood"),
            (r#""degree": 0.5"#, r#""degree": 0"#, "degree"),
            (
                r#""degree": 0.5"#,
                r#""weight": 0.5"#,
                "unknown field `weight`",
            ),
        ] {
            let error = SMALL.replace(right, wrong).parse::<RuleBase>().unwrap_err();
            assert!(error.to_string().contains(message), "{error}");
        }
    }
}
