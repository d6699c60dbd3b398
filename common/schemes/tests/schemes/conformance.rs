//! What must hold for every scheme in the registry. Nothing here names one.

use holdproof_records::{
    Challenge, Scope, Share,
    chunk::{Chunking, FIXED_PLAINTEXT, MAX_LEN, MAX_PLAINTEXT, OVERHEAD},
};
use holdproof_schemes::{Claim, Span, plan};

use crate::bench::{File, Objects, assert_rate, noise, schemes, seed, slice};

fn each_file(check: impl Fn(&str, &File)) {
    for scheme in schemes() {
        check(scheme.profile().name, &File::with_blocks(&scheme, 1, 24));
    }
}

/// The first and last blocks of the file, and those on either side of its first chunk boundary.
fn edges(file: &File) -> [Span; 4] {
    let boundary = file.layout.blocks_of(0..1).end;
    [0, boundary - 1, boundary, file.layout.blocks() - 1].map(|position| file.block(position))
}

fn changed(file: &File, span: &Span, change: impl FnOnce(&mut [u8])) -> Objects {
    let mut objects = file.objects.clone();
    change(objects.get_mut(&span.chunk.id).unwrap());
    objects
}

/// Puts another block and its valid tag in the place of `span`.
fn transplant(into: &mut [u8], span: &Span, from: &[u8], other: &Span) {
    for (to, source) in [(&span.data, &other.data), (&span.tags, &other.tags)] {
        into[to.start as usize..to.end as usize].copy_from_slice(slice(from, source));
    }
}

/// The first stretch of a chunk that is at least a block and at least 16 bytes, and the next.
fn neighbours(file: &File) -> [Span; 2] {
    let blocks = 128u64.div_ceil(file.scheme.profile().geometry.block_bits.into());
    [0, blocks].map(|start| file.layout.spans(start..start + blocks).next().unwrap())
}

#[test]
fn honest_proofs_pass_at_every_boundary() {
    for scheme in schemes() {
        let profile = scheme.profile();
        let block = (profile.geometry.block_bits as usize).div_ceil(8).max(OVERHEAD + 2);
        let boundaries = [block - OVERHEAD, block, 2 * block - OVERHEAD, 512 << 10]
            .into_iter()
            .chain([FIXED_PLAINTEXT, MAX_PLAINTEXT]);
        for size in [0, 1].into_iter().chain(boundaries.flat_map(|n| [n - 1, n, n + 1])) {
            let file = File::store(&scheme, 1, &noise(2, size));
            let blocks = file.layout.blocks();
            if profile.chunking() == Chunking::Fixed {
                assert_eq!(blocks, profile.geometry.fixed(size as u64, None).blocks());
            }
            for scope in [Scope::Sample(1), Scope::Sample(blocks.min(20)), file.everything()] {
                let passed = file.passes(&file.objects, &file.challenge(scope.clone()));
                assert!(passed, "{}: {size} bytes, {scope:?}", profile.name);
            }
            let last = file.block(blocks - 1);
            let damaged = changed(&file, &last, |object| object[last.data.end as usize - 1] ^= 1);
            let passed = file.passes(&damaged, &file.challenge(file.everything()));
            assert!(!passed, "{}: the last of {size} bytes is not checked", profile.name);
        }
    }
}

#[test]
fn the_largest_chunk_fits_one_proof() {
    for scheme in schemes() {
        let profile = scheme.profile();
        let blocks = profile.geometry.blocks_in(MAX_LEN as u32);
        assert!(profile.fits(&Scope::Range(0..blocks)), "{}", profile.name);
    }
}

#[test]
fn repeated_chunks_are_audited_once_or_made_distinct() {
    for scheme in schemes() {
        let file = File::store(&scheme, 1, &vec![0; 3 * MAX_PLAINTEXT]);
        let distinct = file.layout.chunks().len();
        match scheme.profile().chunking() {
            Chunking::ContentDefined => assert_eq!(distinct, 1),
            Chunking::Fixed => assert_eq!(distinct, 6),
        }
        for scope in [Scope::Sample(20), file.everything()] {
            assert!(file.passes(&file.objects, &file.challenge(scope)));
        }
    }
}

#[test]
fn the_ranges_of_a_full_audit_cover_every_block_once() {
    each_file(|name, file| {
        let mut next = 0;
        while next < file.layout.blocks() {
            let range = plan::next_range(&file.scheme.profile(), &file.layout, next);
            assert!(range.start == next && range.end > next, "{name}");
            next = range.end;
            assert!(file.passes(&file.objects, &file.challenge(Scope::Range(range))), "{name}");
        }
        assert_eq!(next, file.layout.blocks(), "{name}");
    });
}

#[test]
fn a_flipped_bit_in_a_block_or_a_tag_fails() {
    each_file(|name, file| {
        let token = file.challenge(file.everything());
        for span in edges(file) {
            let parts = [&span.data, &span.tags].into_iter().filter(|part| !part.is_empty());
            for at in parts.flat_map(|part| [part.start, part.end - 1]) {
                for bit in [0x01, 0x80] {
                    let objects = changed(file, &span, |object| object[at as usize] ^= bit);
                    assert!(!file.passes(&objects, &token), "{name}: byte {at} of {span:?}");
                }
            }
        }
    });
}

#[test]
fn a_missing_block_fails_whether_zeroed_or_left_out() {
    each_file(|name, file| {
        let token = file.challenge(file.everything());
        let [lost, _] = neighbours(file);
        let zeroed = changed(file, &lost, |object| {
            object[lost.data.start as usize..lost.data.end as usize].fill(0);
            object[lost.tags.start as usize..lost.tags.end as usize].fill(0);
        });
        assert!(!file.passes(&zeroed, &token), "{name}");

        let mut without_last_chunk = token.clone();
        without_last_chunk.challenge.scope = Scope::Range(file.layout.blocks_of(0..1));
        let proof = file.prove(&file.objects, &without_last_chunk);
        assert!(file.verify(&token, &proof).is_err(), "{name}");
    });
}

#[test]
fn swapped_blocks_and_chunks_fail_even_with_their_own_tags() {
    each_file(|name, file| {
        let token = file.challenge(file.everything());
        let [first, second] = neighbours(file);
        let original = &file.objects[&first.chunk.id];
        let blocks = changed(file, &first, |object| {
            transplant(object, &first, original, &second);
            transplant(object, &second, original, &first);
        });
        assert!(!file.passes(&blocks, &token), "{name}");

        let start = file.layout.blocks_of(0..1).end;
        let twin = file.layout.spans(start..start + u64::from(first.count)).next().unwrap();
        let chunks = changed(file, &first, |object| {
            transplant(object, &first, &file.objects[&twin.chunk.id], &twin);
        });
        assert!(!file.passes(&chunks, &token), "{name}");
    });
}

#[test]
fn another_files_block_fails() {
    each_file(|name, file| {
        let other = File::with_blocks(&file.scheme, 2, 24);
        let ([ours, _], [theirs, _]) = (neighbours(file), neighbours(&other));
        let objects = changed(file, &ours, |object| {
            transplant(object, &ours, &other.objects[&theirs.chunk.id], &theirs);
        });
        let token = file.challenge(file.everything());
        assert!(!file.passes(&objects, &token), "{name}");
        assert!(file.verify(&token, &other.prove(&other.objects, &token)).is_err(), "{name}");
    });
}

#[test]
fn a_replayed_proof_fails() {
    each_file(|name, file| {
        let tokens = file.challenges(Scope::Sample(8), 2);
        let proof = file.prove(&file.objects, &tokens[0]);
        assert!(file.verify(&tokens[0], &proof).is_ok(), "{name}");
        assert!(file.verify(&tokens[1], &proof).is_err(), "{name}");
    });
}

#[test]
fn truncated_extended_changed_and_made_up_proofs_fail() {
    each_file(|name, file| {
        let token = file.challenge(Scope::Sample(2));
        let proof = file.prove(&file.objects, &token);
        let len = proof.len();
        let flipped = (0..len).step_by(len.div_ceil(64)).chain([len - 1]).map(|at| {
            let mut proof = proof.clone();
            proof[at] ^= 1;
            proof
        });
        let cut = [0, 1, len / 2, len - 1].map(|len| proof[..len].to_vec());
        let made_up = [[&proof[..], &[0]].concat(), vec![0; len], vec![0xFF; len], noise(3, len)];
        for (case, proof) in flipped.chain(cut).chain(made_up).enumerate() {
            assert!(file.verify(&token, &proof).is_err(), "{name}: case {case}");
        }
    });
}

#[test]
fn a_verifiers_own_broken_key_is_not_the_servers_fault() {
    each_file(|name, file| {
        let token = file.challenge(Scope::Sample(2));
        let claim = Claim {
            params: &file.params,
            audit_key: &[&file.audit_key[..], &[0]].concat(),
            expected: &token.expected,
            query: &file.query(&token),
        };
        assert!(file.scheme.verify(&claim, &file.prove(&file.objects, &token)).is_err(), "{name}");
    });
}

#[test]
fn a_challenge_that_does_not_fit_is_refused() {
    each_file(|name, file| {
        let past = file.layout.blocks() + 1;
        for scope in
            [0, past, u64::MAX].into_iter().flat_map(|n| [Scope::Sample(n), Scope::Range(0..n)])
        {
            let challenge = Challenge::new(seed(0), scope);
            assert!(file.scheme.query(file.id, file.layout.clone(), challenge).is_err(), "{name}");
        }
    });
}

#[test]
fn measured_detection_agrees_with_the_formula() {
    const TRIALS: u32 = 200;
    const SAMPLE: u64 = 7;
    let damage = Share::percent(10);
    for scheme in schemes() {
        let profile = scheme.profile();
        let file = File::with_blocks(&scheme, 1, 100);
        let blocks = file.layout.blocks();
        let mut objects = file.objects.clone();
        for span in file.layout.spans(0..damage.of(blocks)) {
            // The server guesses what it has lost.
            let lost = &mut objects.get_mut(&span.chunk.id).unwrap()
                [span.data.start as usize..span.data.end as usize];
            lost.copy_from_slice(&noise(9, lost.len()));
        }
        let tokens = file.challenges(Scope::Sample(SAMPLE), TRIALS);
        let caught = tokens.iter().filter(|token| !file.passes(&objects, token)).count();
        let expected = if profile.reads_whole_file {
            1.0
        } else {
            profile.detection(blocks, damage, SAMPLE, 1)
        };
        assert_rate(profile.name, caught, tokens.len(), expected);
    }
}
