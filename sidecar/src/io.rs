//! Sockets, and all that leans on how hyper's server works inside.
//!
//! hyper promises none of what follows, so its version is pinned. Run these tests on a new one.
//!
//! | hyper | Relied on by | Test |
//! |---|---|---|
//! | Doubles its buffer when a read fills it | `capped` | `capped::tests` |
//! | Flushes only after writing all that it holds | `session` | `bodies_of_every_size_arrive_whole_over_one_connection` |
//! | Writes a body of known length as it is given, and nothing else | `splice` | `bodies_of_every_size_arrive_whole_over_one_connection` |
//! | Flushes whenever its task is woken | `hitlane_upstream::Socket` | `pipelined_responses_wait_for_a_client_that_is_late_to_read` |
//! | Passes a request on before it reads past the head | `scanner` | `any_target_and_body_pass_however_the_stream_is_cut` |
//! | Writes a head next once it has the response, as a slice of its own | `transport` | `header_names_keep_their_spelling_both_ways_and_through_a_failover` |
//! | Writes nothing during a head but its own bare refusal | `transport` | `a_head_that_cannot_be_parsed_gets_a_reason_and_is_counted` |
//! | Ends a connection after a 101, and leaves its socket open | `session` | `an_upgrade_becomes_a_tunnel_to_the_owner` |
//! | Asks an HTTP/2 body for more only when the client has room | `in_flight` | `clients_that_send_half_a_head_or_read_nothing_are_cut_off` |

pub(crate) mod capped;
pub(crate) mod in_flight;
mod pipe;
mod scanner;
pub(crate) mod session;
pub(crate) mod splice;
pub(crate) mod transport;
pub(crate) mod turns;
