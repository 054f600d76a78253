//! Dates and durations as text.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::libc;

const NANOSECOND_DIGITS: u8 = 9;

struct LocalTime {
    fields: libc::tm,
    nanoseconds: u32,
}

impl LocalTime {
    fn after(delay: Duration) -> Self {
        let moment = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_add(delay);
        let seconds = moment.as_secs() as libc::time_t;
        // SAFETY: zero is a valid value for each field of `tm`, and both pointers outlive the call.
        let fields = unsafe {
            let mut fields = std::mem::zeroed();
            libc::localtime_r(&seconds, &mut fields);
            fields
        };
        Self { fields, nanoseconds: moment.subsec_nanos() }
    }

    fn time_of_day(&self, precision: u8) -> String {
        let libc::tm { tm_hour, tm_min, tm_sec, .. } = self.fields;
        let fraction = format!("{:09}", self.nanoseconds);
        let fraction = &fraction[..precision.min(NANOSECOND_DIGITS).into()];
        let point = if precision == 0 { "" } else { "." };
        format!("{tm_hour:02}:{tm_min:02}:{tm_sec:02}{point}{fraction}")
    }
}

/// With `precision` digits after the seconds.
pub fn time_of_day(precision: u8) -> String {
    LocalTime::after(Duration::ZERO).time_of_day(precision)
}

pub fn time_of_day_after(delay: Duration) -> String {
    LocalTime::after(delay).time_of_day(0)
}

/// Sorts as it reads.
pub fn date_and_time() -> String {
    let now = LocalTime::after(Duration::ZERO);
    let libc::tm { tm_year, tm_mon, tm_mday, .. } = now.fields;
    format!("{}-{:02}-{tm_mday:02}_{}", tm_year + 1900, tm_mon + 1, now.time_of_day(6))
}

/// One word, of six characters up to a hundred hours.
pub fn duration(duration: Duration) -> String {
    let (seconds, milliseconds) = (duration.as_secs(), duration.subsec_millis());
    match seconds {
        ..10 => format!("{seconds}.{milliseconds:03}s"),
        10..60 => format!("{seconds}.{:02}s", milliseconds / 10),
        60..3600 => format!("{}m{:02}s", seconds / 60, seconds % 60),
        _ => format!("{}h{:02}m", seconds / 3600, seconds / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duration_drops_digits_as_it_grows() {
        let shown =
            [42, 9_999, 12_345, 61_000, 3_720_000].map(|length| duration(Duration::from_millis(length)));
        assert_eq!(shown, ["0.042s", "9.999s", "12.34s", "1m01s", "1h02m"]);
    }

    #[test]
    fn precision_stops_at_nanoseconds() {
        assert_eq!([0, 3, 200].map(|precision| time_of_day(precision).len()), [8, 12, 18]);
    }
}
