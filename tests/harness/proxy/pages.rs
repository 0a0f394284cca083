//! Splits a listing into short pages. The query is signed, so the store cannot be asked for those.

const TOKEN: &str = "proxy-page-";

#[derive(Default)]
pub struct Pages {
    /// What is left of a listing, by the number in its token.
    rests: Vec<String>,
}

impl Pages {
    /// What is left of the listing that a request continues, if its token is one of ours.
    pub fn rest(&self, target: &str) -> Option<String> {
        let number = target.split_once(TOKEN)?.1.split('&').next()?;
        self.rests.get(number.parse::<usize>().ok()?).cloned()
    }

    pub fn first(&mut self, mut listing: String, objects: usize) -> String {
        let starts = Vec::from_iter(listing.match_indices("<Contents>").map(|it| it.0));
        let Some(end) = starts.get(objects) else { return listing };
        let contents: String = listing.drain(starts[0]..*end).collect();
        let number = self.rests.len();
        self.rests.push(listing);
        format!(
            "<ListBucketResult><IsTruncated>true</IsTruncated>{contents}\
             <NextContinuationToken>{TOKEN}{number}</NextContinuationToken></ListBucketResult>"
        )
    }
}
