//! How alike two pictures are, after Wang et al., "Image Quality Assessment: From Error Visibility
//! to Structural Similarity".

const WINDOW: usize = 8;

/// The SSIM of two grey pictures `width` pixels wide, over windows that do not overlap.
pub fn ssim(a: &[u8], b: &[u8], width: usize) -> f64 {
    let band = WINDOW * width.max(1);
    let (mut total, mut windows) = (0.0, 0.0);
    for (a, b) in a.chunks_exact(band).zip(b.chunks_exact(band)) {
        for left in (0..width / WINDOW).map(|column| column * WINDOW) {
            let mut sums = [0_u32; 4];
            for at in (0..WINDOW * WINDOW).map(|n| n / WINDOW * width + left + n % WINDOW) {
                let (a, b) = (u32::from(a[at]), u32::from(b[at]));
                sums = [sums[0] + a, sums[1] + b, sums[2] + a * a + b * b, sums[3] + a * b];
            }
            let [a, b, squares, product] = sums.map(|sum| f64::from(sum) / 64.0);
            let (variances, covariance) = (squares - a * a - b * b, product - a * b);
            // The paper's constants: the squares of 1% and 3% of the range.
            let (c1, c2) = (6.5025, 58.5225);
            total += (2.0 * a * b + c1) * (2.0 * covariance + c2)
                / ((a * a + b * b + c1) * (variances + c2));
            windows += 1.0;
        }
    }
    total / f64::max(windows, 1.0)
}
