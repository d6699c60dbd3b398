//! The flaw in Algorithm 5 as Park, Kim, Hong and Seo print it, ours against it, and their figures.

use aes_gcm::{Aes256Gcm, KeyInit, aead::Aead};
use holdproof_records::{Batch, Challenge, Digest, Scope, Share, Token};

use crate::bench::{File, Objects, assert_rate, noise, scheme, seed};

fn file() -> File {
    File::with_blocks(&scheme("secdpos"), 1, 1)
}

/// What a party has that has lost the start of the file, and guesses it.
fn lacking(file: &File, share: Share) -> Objects {
    let mut objects = file.objects.clone();
    let lost = share.of(file.layout.blocks() / 8) as usize;
    objects.get_mut(&file.block(0).chunk.id).unwrap()[..lost].copy_from_slice(&noise(7, lost));
    objects
}

#[test]
fn one_old_answer_passes_the_printed_algorithm_5_for_ever_and_never_ours() {
    let file = file();
    let tokens = file.challenges(Scope::Sample(930), 50);
    let old = file.prove(&file.objects, &tokens[0]);
    assert!(file.verify(&tokens[0], &old).is_ok());

    // Line 9 of Algorithm 2 seals `v` alone, so a sealed token must carry its own nonce. Lines 10
    // to 16 of Algorithm 5 open what the server sends, and compare it with what the server sends.
    let (cipher, nonce) = (Aes256Gcm::new(&seed(1).into()), [5; 12]);
    let sealed = (nonce, cipher.encrypt(&nonce.into(), &old[..32]).unwrap());
    let printed = |_asked: &Token, proof: &[u8], (nonce, token): &([u8; 12], Vec<u8>)| {
        cipher.decrypt(nonce.into(), &token[..]).is_ok_and(|value| value == proof)
    };
    assert!(!printed(&tokens[0], &noise(2, 32), &sealed), "it does refuse a wrong proof");
    for token in &tokens[1..] {
        assert!(printed(token, &old[..32], &sealed));
        assert_eq!(
            file.verify(token, &old).unwrap_err().0,
            "the sealed token is not the one asked for"
        );
    }
}

#[test]
fn a_spent_batch_under_another_count_or_strength_gives_other_tokens() {
    let file = file();
    let batch = Batch { salt: seed(0), count: 64, sample: 930, digest: Digest([0; 32]) };
    let first =
        |batch: Batch| file.scheme.leased_token(&file.audit_key, &batch, 0).unwrap().challenge.seed;
    assert_ne!(first(batch), first(Batch { count: 65, ..batch }));
    assert_ne!(first(batch), first(Batch { sample: 931, ..batch }));
    assert!(file.scheme.leased_token(&file.audit_key, &batch, 64).is_err());
}

#[test]
fn audits_have_the_papers_sizes_and_find_one_percent_loss_as_the_formula_says() {
    let file = file();
    let (profile, bits, damage) = (file.scheme.profile(), file.layout.blocks(), Share::percent(1));
    let objects = lacking(&file, damage);
    for (confidence, sample) in [(99, 930), (95, 610)] {
        assert_eq!(profile.sample_size(bits, damage, Share::percent(confidence), 1), sample);
        let expected = profile.detection(bits, damage, sample, 1);
        assert!(expected >= f64::from(confidence) / 100.0);
        let tokens = file.challenges(Scope::Sample(sample), 2000);
        let caught = tokens.iter().filter(|token| !file.passes(&objects, token)).count();
        println!("{sample} bits: caught {caught} of 2000; the formula gives {expected:.4}");
        assert_rate("secdpos", caught, tokens.len(), expected);
    }
}

#[test]
fn a_client_with_95_percent_of_the_file_never_gives_the_ownership_response() {
    let file = file();
    let (partial, sample) =
        (lacking(&file, Share::percent(5)), file.scheme.profile().dedup.unwrap().ownership_sample);
    assert_eq!(sample, 2219);
    for trial in 0..200 {
        let token = Token {
            challenge: Challenge::new(seed(trial), Scope::Sample(sample)),
            expected: vec![].into(),
        };
        let expected = file.prove(&file.objects, &token);
        assert_ne!(file.prove(&partial, &token), expected);

        // An owner, which goes chunk by chunk, arrives at what the server does.
        let query = file.query(&token);
        let prover = file.scheme.prover(&[], Default::default(), &query).unwrap();
        for (i, row) in file.layout.chunks().iter().enumerate() {
            query.feed(&*prover, i, &file.objects[&row.id]);
        }
        assert_eq!(prover.finish(), expected);
    }
}
