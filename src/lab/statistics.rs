//! Means of random samples, with their confidence intervals.

/// A mean, and half the width of its 95% confidence interval by the normal approximation.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub mean: f64,
    pub margin: f64,
}

impl Estimate {
    /// From two samples or more.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Estimate {
        // Welford's method, which does not cancel when the spread is small beside the mean.
        let (mut count, mut mean, mut squares) = (0.0, 0.0, 0.0);
        for sample in samples {
            let step = sample - mean;
            count += 1.0;
            mean += step / count;
            squares += step * (sample - mean);
        }
        Estimate { mean, margin: 1.96 * f64::sqrt(squares / (count - 1.0) / count) }
    }

    pub fn exact(mean: f64) -> Estimate {
        Estimate { mean, margin: 0.0 }
    }

    pub fn scaled(self, factor: f64) -> Estimate {
        Estimate { mean: self.mean * factor, margin: self.margin * factor }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_is_1_96_standard_errors() {
        let estimate = Estimate::of([1.0, 3.0]);
        assert_eq!((estimate.mean, estimate.margin), (2.0, 1.96));
    }
}
