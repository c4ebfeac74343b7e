//! Takes `GetFeatureInfo` and `GetLegendGraphic` to a node that can reach the source.

use tilefleet_core::{
    subject::Dimensions,
    tile::{Coord, TileKey},
    wms::Enquiry,
};

use crate::{
    failure::{Failure, HomeFailure},
    layer::LiveLayer,
    lookup::MAX_HOMES,
    node::Node,
    source::Forwarded,
};

impl Node {
    pub async fn enquire(
        &self,
        layer: &LiveLayer,
        enquiry: &Enquiry,
        dimensions: &Dimensions,
    ) -> Result<Forwarded, Failure> {
        let mut result = self.enquire_here(layer, enquiry, dimensions).await;
        let view = self.view.load_full();
        // Any home will do, so a random place spreads the work over them.
        let anywhere = TileKey::new(layer.settings.id, Coord::new(0, rand::random(), 0));
        let mut tried: Vec<_> = view.me.into_iter().collect();
        while result.as_ref().is_err_and(|failure| failure.try_next) && tried.len() <= MAX_HOMES {
            let Some(home) = view.home(anywhere, &layer.settings, &tried) else { break };
            tried.push(home);
            if let Some(peer) = view.peer(home) {
                result = self.forward_to(peer, layer, &enquiry.query(dimensions)).await;
            }
        }
        result.map_err(|home| home.failure)
    }

    pub async fn enquire_here(
        &self,
        layer: &LiveLayer,
        enquiry: &Enquiry,
        dimensions: &Dimensions,
    ) -> Result<Forwarded, HomeFailure> {
        if !layer.settings.is_homed_in(&self.pool) {
            return Err(HomeFailure::local(Failure::NoHome));
        }
        let result = self.call_source(layer, None, |source| source.forward(enquiry, dimensions), |_| "enquiry").await;
        result.map_err(|failure| HomeFailure { try_next: self.is_at_fault(layer, &failure), failure })
    }
}
