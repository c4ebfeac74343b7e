//! The program from outside, over loopback.

mod admin;
mod archives;
mod check;
mod cluster;
mod command_line;
mod disk;
mod faults;
mod framing;
mod freshness;
mod handover;
mod limits;
mod membership;
mod overload;
mod prefetch;
mod protocols;
mod purge;
mod replay;
mod seed;
mod serving;
mod sources;
mod status;
mod strain;
mod support;
mod wms;
