//! The flaw in the scheme as Zhu et al. print it, and what else might be tried on `zss` and `bls`.
//! Every proof here is put to both implementations of the curve.

use blstrs::{G1Affine, G1Projective, G2Affine, G2Projective, Scalar, pairing};
use ff::Field;
use group::{CurveAffine, Group};
use holdproof_records::{Scope, Token};
use holdproof_schemes::{Claim, Registry, Rejected};

use crate::bench::{File, noise, scheme, slice};

const BLOCK: usize = 31 * 1024;

fn files() -> [File; 2] {
    ["zss", "bls"].map(|name| File::with_blocks(&scheme(name), 1, 4))
}

fn verify(file: &File, token: &Token, proof: &[u8]) -> Result<(), Rejected> {
    let second = Registry::second_opinion().get(file.scheme.profile().name).unwrap();
    let claim =
        Claim { params: &file.params, audit_key: &[], expected: &[], query: &file.query(token) };
    let verdict = file.verify(token, proof);
    assert_eq!(second.verify(&claim, proof).unwrap(), verdict);
    verdict
}

fn point(bytes: &[u8]) -> G1Projective {
    G1Projective::from_compressed_unchecked(bytes[..48].try_into().unwrap()).unwrap()
}

fn scalar_of(context: &str, message: &[u8]) -> Scalar {
    let mut bytes = [0; 64];
    blake3::Hasher::new_derive_key(context).update(message).finalize_xof().fill(&mut bytes);
    bytes.iter().rev().fold(Scalar::ZERO, |sum, byte| sum.shl(8) + Scalar::from(u64::from(*byte)))
}

fn coefficient(token: &Token, position: u64) -> Scalar {
    let mut stream = blake3::Hasher::new_derive_key("holdproof v1 kzg coefficients");
    let (mut stream, mut bytes) = (stream.update(&token.challenge.seed).finalize_xof(), [0; 32]);
    stream.set_position(position * 32);
    stream.fill(&mut bytes[..31]);
    Scalar::from_bytes_le(&bytes).unwrap()
}

/// Where the points of a proof start.
fn point_offsets(proof: &[u8]) -> impl Iterator<Item = usize> {
    [0, 80].into_iter().chain((128..proof.len()).step_by(48))
}

fn with_point(proof: &[u8], at: usize, point: G1Projective) -> Vec<u8> {
    [&proof[..at], &point.to_compressed(), &proof[at + 48..]].concat()
}

#[test]
fn a_proof_made_from_nothing_satisfies_equation_8_and_fails_ours() {
    let (p1, p2) = (G1Projective::generator(), G2Affine::generator());
    let (mu, r) = (p1 * Scalar::from(123), p1 * Scalar::from(456));
    let eta = p1 - mu - r;
    assert_eq!(
        pairing(&eta.into(), &p2) + pairing(&(mu + r).into(), &p2),
        pairing(&p1.into(), &p2)
    );

    for file in files() {
        let token = file.challenge(file.everything());
        let honest = file.prove(&file.objects, &token);
        assert!(verify(&file, &token, &honest).is_ok());
        let made_up = point_offsets(&honest).zip([r, eta, mu].into_iter().cycle());
        let made_up =
            made_up.fold(honest.clone(), |proof, (at, point)| with_point(&proof, at, point));
        assert!(verify(&file, &token, &made_up).is_err());
    }
}

#[test]
fn a_server_that_keeps_only_hashes_or_only_tags_fails() {
    for file in files() {
        let token = file.challenge(file.everything());
        for hash_bytes in [32, 0] {
            let kept = |block| blake3::hash(block).as_bytes()[..hash_bytes].to_vec();
            let proof = file.prove_from(&token, |span| {
                let object = &file.objects[&span.chunk.id];
                let padded =
                    |block| kept(block).into_iter().chain(std::iter::repeat(0)).take(BLOCK);
                (
                    slice(object, &span.data).chunks(BLOCK).flat_map(padded).collect(),
                    slice(object, &span.tags).to_vec(),
                )
            });
            assert!(verify(&file, &token, &proof).is_err());
        }
    }
}

#[test]
fn a_valid_block_and_tag_from_another_position_file_or_version_fail() {
    for name in ["zss", "bls"] {
        let chunk = noise(1, 2 * BLOCK);
        let edited = [noise(2, BLOCK), chunk[BLOCK..].to_vec()].concat();
        let stored =
            |number, chunk: &[u8]| File::of_chunks(&scheme(name), number, vec![chunk.to_vec()]);
        let (file, other_file, other_version) =
            (stored(1, &chunk), stored(2, &chunk), stored(1, &edited));
        let token = file.challenge(Scope::Range(1..2));
        // In the last two, even the block's bytes are the same.
        for (from, position, valid) in [
            (&file, 1, true),
            (&file, 0, false),
            (&other_file, 1, false),
            (&other_version, 1, false),
        ] {
            let span = from.block(position);
            let object = &from.objects[&span.chunk.id];
            let proof = file.prove_from(&token, |_| {
                (slice(object, &span.data).to_vec(), slice(object, &span.tags).to_vec())
            });
            assert_eq!(verify(&file, &token, &proof).is_ok(), valid, "{name}");
        }
    }
}

#[test]
fn the_identity_and_points_outside_the_subgroup_fail() {
    // A point of the curve times the subgroup's order is left with its other part alone. Pairings
    // cannot see that part, so only the decoder's check stands in its way.
    let on_curve = (1..).find_map(|x: u8| {
        let mut bytes = [0; 48];
        (bytes[0], bytes[47]) = (0x80, x);
        Option::<G1Affine>::from(G1Affine::from_compressed_unchecked(&bytes))
    });
    let order = Scalar::char()
        .into_iter()
        .rev()
        .flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1));
    let torsion = order.fold(G1Projective::identity(), |sum, bit| match bit {
        1 => sum.double() + on_curve.unwrap(),
        _ => sum.double(),
    });
    assert!(!bool::from(G1Affine::from(torsion).is_torsion_free()));

    for file in files() {
        let token = file.challenge(Scope::Sample(2));
        let honest = file.prove(&file.objects, &token);
        for at in point_offsets(&honest) {
            assert!(
                verify(&file, &token, &with_point(&honest, at, G1Projective::identity())).is_err()
            );
            let outside =
                verify(&file, &token, &with_point(&honest, at, point(&honest[at..]) + torsion));
            assert!(
                ["malformed", "not a point"]
                    .iter()
                    .any(|words| outside.unwrap_err().0.contains(words))
            );
        }
        let mut empty = point_offsets(&honest)
            .fold(honest.clone(), |it, at| with_point(&it, at, G1Projective::identity()));
        empty[48..80].fill(0);
        assert!(verify(&file, &token, &empty).is_err());

        let no_key = [&G2Projective::identity().to_compressed()[..], &file.params[96..]].concat();
        let claim =
            Claim { params: &no_key, audit_key: &[], expected: &[], query: &file.query(&token) };
        assert!(file.scheme.verify(&claim, &honest).is_err());
    }
}

#[test]
fn an_honest_proof_may_hold_the_identity() {
    for name in ["zss", "bls"] {
        // The last block is one zero byte, so its commitment and its quotient are both zero.
        let file = File::of_chunks(&scheme(name), 1, vec![[noise(1, BLOCK), vec![0]].concat()]);
        for scope in [Scope::Range(1..2), file.everything()] {
            let token = file.challenge(scope);
            let proof = file.prove(&file.objects, &token);
            assert!(verify(&file, &token, &proof).is_ok(), "{name}");
        }
    }
}

#[test]
fn two_bad_signatures_that_cancel_in_an_unweighted_batch_fail() {
    let [file, _] = files();
    let token = file.challenge(Scope::Range(0..2));
    let honest = file.prove(&file.objects, &token);
    let h = [0u32, 1].map(|i| {
        let commitment = &honest[128 + 96 * i as usize..][..48];
        let message =
            [&file.id.0[..], &file.block(0).chunk.id.0, &i.to_le_bytes(), commitment].concat();
        scalar_of("holdproof v1 zss message", &message)
    });
    // Adding σ₁ to the first adds (h₁ + x)·σ₁ = P₁ to the batch; taking σ₂ from the second takes it away.
    let forged = [point(&honest[176..]).double(), G1Projective::identity()];
    let y = G2Affine::from_compressed(file.params[..96].try_into().unwrap()).unwrap();
    let left = forged[0] * h[0] + forged[1] * h[1] - G1Projective::generator().double();
    let unweighted = pairing(&left.into(), &G2Affine::generator())
        + pairing(&(forged[0] + forged[1]).into(), &y);
    assert!(bool::from(unweighted.is_identity()));

    let proof = with_point(&with_point(&honest, 176, forged[0]), 272, forged[1]);
    assert!(verify(&file, &token, &proof).unwrap_err().0.contains("signature"));
}

#[test]
fn a_mask_chosen_after_rho_fails() {
    let [file, _] = files();
    let token = file.challenge(file.everything());
    let honest = file.prove(&file.objects, &token);
    let combined: G1Projective =
        (0..4).map(|i| point(&honest[128 + 96 * i..]) * coefficient(&token, i as u64)).sum();
    // With R = −ρ·Σ v·C the opening is of zero, which takes no data. But R is part of ρ.
    for hashed_mask in [&honest[..48], &[]] {
        let rho = scalar_of(
            "holdproof v1 zss rho",
            &[&file.id.0[..], &token.challenge.seed, hashed_mask].concat(),
        );
        let mut proof =
            with_point(&with_point(&honest, 0, -combined * rho), 80, G1Projective::identity());
        proof[48..80].fill(0);
        assert!(verify(&file, &token, &proof).unwrap_err().0.contains("do not open"));
    }
    assert_ne!(
        file.prove(&file.objects, &token)[..80],
        honest[..80],
        "each proof has its own mask"
    );
}
