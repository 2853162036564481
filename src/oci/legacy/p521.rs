//! ECDSA verification on the curve P-521, which schema 1 allows and ring lacks.
//!
//! It handles only public values, so it need not run in constant time. Nothing is trusted on its word: a schema 1
//! signature brings its own key, and shows only that the payload is intact.

use std::sync::LazyLock;

use num_bigint::BigUint;
use sha2::{Digest as _, Sha512};

pub(crate) const P521_BYTES: usize = 66;

/// The curve y² = x³ - 3x + b over the integers modulo p, with a generator of order n (FIPS 186-4, D.1.2.5).
struct Curve {
    p: BigUint,
    b: BigUint,
    n: BigUint,
    generator: Point,
}

static CURVE: LazyLock<Curve> = LazyLock::new(|| {
    let number = |hex: &str| BigUint::parse_bytes(hex.as_bytes(), 16).unwrap_or_default();
    Curve {
        p: (BigUint::from(1u8) << 521) - 1u8,
        b: number(
            "51953eb9618e1c9a1f929a21a0b68540eea2da725b99b315f3b8b489918ef109e1\
                   56193951ec7e937b1652c0bd3bb1bf073573df883d2c34f1ef451fd46b503f00",
        ),
        n: number(
            "1fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa\
                   51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409",
        ),
        generator: Point {
            x: number(
                "c6858e06b70404e9cd9e3ecb662395b4429c648139053fb521f828af606b4d3dba\
                       a14b5e77efe75928fe1dc127a2ffa8de3348b3c1856a429bf97e7e31c2e5bd66",
            ),
            y: number(
                "11839296a789a3bc0045c8a5fb42c7d1bd998f54449579b446817afbd17273e662c\
                       97ee72995ef42640c550b9013fad0761353c7086a272c24088be94769fd16650",
            ),
            z: 1u8.into(),
        },
    }
});

/// The point (x/z, y/z), which spares a division at each step. With z = 0 it is the point at infinity.
#[derive(Clone, Default)]
struct Point {
    x: BigUint,
    y: BigUint,
    z: BigUint,
}

impl Curve {
    fn times(&self, a: &BigUint, b: &BigUint) -> BigUint {
        a * b % &self.p
    }

    /// `a - b` modulo p. `b` must be below p.
    fn minus(&self, a: &BigUint, b: &BigUint) -> BigUint {
        (a + &self.p - b) % &self.p
    }

    fn contains(&self, x: &BigUint, y: &BigUint) -> bool {
        *x < self.p && *y < self.p && (y * y + x * 3u8) % &self.p == (x * x * x + &self.b) % &self.p
    }

    /// The sum by the chord rule, or by the tangent rule for a point and itself.
    fn add(&self, a: &Point, b: &Point) -> Point {
        if a.z == BigUint::ZERO {
            return b.clone();
        }
        if b.z == BigUint::ZERO {
            return a.clone();
        }
        // Both points over one denominator.
        let z = self.times(&a.z, &b.z);
        let (ax, ay, bx, by) =
            (self.times(&a.x, &b.z), self.times(&a.y, &b.z), self.times(&b.x, &a.z), self.times(&b.y, &a.z));
        // The slope is rise/run. A run of zero gives the point at infinity.
        let (rise, run) = if ax == bx && ay == by {
            (self.minus(&self.times(&ax, &ax), &self.times(&z, &z)) * 3u8, self.times(&ay, &z) * 2u8)
        } else {
            (self.minus(&by, &ay), self.minus(&bx, &ax))
        };
        let run_squared = self.times(&run, &run);
        let run_cubed = self.times(&run_squared, &run);
        // x = slope² - ax - bx, and y = slope (ax - x) - ay.
        let x =
            self.minus(&self.times(&self.times(&rise, &rise), &z), &self.times(&run_squared, &(&ax + &bx)));
        let y = self.minus(
            &self.times(&rise, &self.minus(&self.times(&run_squared, &ax), &x)),
            &self.times(&run_cubed, &ay),
        );
        Point { x: self.times(&x, &run), y, z: self.times(&run_cubed, &z) }
    }
}

/// `key` is an uncompressed point, and `signature` is r and then s. The message is hashed with SHA-512.
pub(crate) fn verify_p521(key: &[u8], message: &[u8], signature: &[u8]) -> bool {
    let pair = |bytes: &[u8]| {
        let (first, second) =
            bytes.split_at_checked(P521_BYTES).filter(|(_, second)| second.len() == P521_BYTES)?;
        Some((BigUint::from_bytes_be(first), BigUint::from_bytes_be(second)))
    };
    let (Some((x, y)), Some((r, s))) = (key.strip_prefix(&[4]).and_then(pair), pair(signature)) else {
        return false;
    };
    let Curve { p, n, generator, .. } = &*CURVE;
    if !CURVE.contains(&x, &y) || [&r, &s].into_iter().any(|part| *part == BigUint::ZERO || part >= n) {
        return false;
    }
    // Both moduli are prime, so a power is the inverse.
    let inverse = |value: &BigUint, modulus: &BigUint| value.modpow(&(modulus - 2u8), modulus);
    let (hash, s_inverse) = (BigUint::from_bytes_be(&Sha512::digest(message)), inverse(&s, n));
    let terms = [(hash * &s_inverse % n, generator), (&r * &s_inverse % n, &Point { x, y, z: 1u8.into() })];
    let mut sum = Point::default();
    for bit in (0..n.bits()).rev() {
        sum = CURVE.add(&sum, &sum);
        for (_, point) in terms.iter().filter(|(factor, _)| factor.bit(bit)) {
            sum = CURVE.add(&sum, point);
        }
    }
    sum.z != BigUint::ZERO && CURVE.times(&sum.x, &inverse(&sum.z, p)) % n == r
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::signature::{ECDSA_P521_SHA512_FIXED_SIGNING, EcdsaKeyPair, KeyPair};

    use super::*;

    #[test]
    fn it_accepts_what_another_library_signs_and_nothing_near_that() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5 {
            let pair = EcdsaKeyPair::generate(&ECDSA_P521_SHA512_FIXED_SIGNING).unwrap();
            let signature = pair.sign(&aws_lc_rs::rand::SystemRandom::new(), b"payload").unwrap();
            let good = [pair.public_key().as_ref(), b"payload", signature.as_ref()].map(<[u8]>::to_vec);
            assert!(verify_p521(&good[0], &good[1], &good[2]));
            assert!(!verify_p521(&good[0], &good[1], &[0; 2 * P521_BYTES]));
            for part in 0..3 {
                let (mut bad, at) = (good.clone(), random.usize(..good[part].len()));
                bad[part][at] ^= 1 << random.u8(..8);
                assert!(!verify_p521(&bad[0], &bad[1], &bad[2]));
            }
        }
    }
}
