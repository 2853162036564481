//! V1's accounts, in one file.

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use arc_swap::ArcSwap;

use crate::fs::{blocking, if_found, write_whole};
use crate::hosted::backend::AccountChange;
use crate::hosted::contents::AccountMap;

const FILE: &str = "accounts.json";

pub(super) struct AccountsFile {
    data_dir: PathBuf,
    all: Arc<ArcSwap<AccountMap>>,
    changing: tokio::sync::Mutex<()>,
}

impl AccountsFile {
    pub(crate) fn open(data_dir: PathBuf) -> io::Result<Self> {
        let all = match if_found(fs::read(data_dir.join(FILE)))? {
            Some(text) => serde_json::from_slice(&text)
                .map_err(|error| io::Error::other(format!("{FILE} is damaged at line {}", error.line())))?,
            None => AccountMap::new(),
        };
        Ok(Self { data_dir, all: Arc::new(ArcSwap::from_pointee(all)), changing: Default::default() })
    }

    pub(crate) fn all(&self) -> Arc<AccountMap> {
        self.all.load_full()
    }

    pub(crate) async fn change(&self, change: AccountChange<'_>) -> io::Result<()> {
        let (_turn, mut changed) = (self.changing.lock().await, AccountMap::clone(&self.all()));
        if !change(&mut changed) {
            return Ok(());
        }
        let (data_dir, all) = (self.data_dir.clone(), Arc::clone(&self.all));
        blocking(move || {
            write_whole(&data_dir, FILE, &serde_json::to_vec_pretty(&changed)?)?;
            all.store(changed.into());
            Ok(())
        })
        .await
    }
}
